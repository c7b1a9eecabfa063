"""Arrays and groups that a user has put into a store, as by `to_zarr(store, mode="a")`."""

import itertools
import json
import shutil
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from sensdask.errors import SensdaskWarning


def outdated(additions: Mapping[str, Any], changed: Collection[str]) -> list[str]:
    """The added arrays whose name or axes are among the `changed` arrays of a sweep."""
    return [
        name
        for name, node in additions.items()
        if "/" not in name and any(part in changed for part in (name, *_axes(node)))
    ]


def copy_aside(folder: Path, additions: Mapping[str, Any], names: Collection[str]) -> None:
    """Copy arrays, with the labels that they were made for, into a new subgroup."""
    places = (folder / f"superseded-{number}" for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    axes = {axis for name in names for axis in _axes(additions[name])}
    for name in axes.union(names):
        if (folder / name).is_dir():
            shutil.copytree(folder / name, place / name)
    (place / "zarr.json").write_text(json.dumps({"zarr_format": 3, "node_type": "group"}))
    warnings.warn(
        f"What was added to the store no longer fits its axes: {', '.join(names)}. It has moved, "
        f"with its old labels, to xarray.open_zarr({str(place)!r}, consolidated=False).",
        SensdaskWarning,
        stacklevel=2,
    )


def _axes(node: Mapping[str, Any]) -> list[str]:
    return [axis for axis in node.get("dimension_names") or () if axis]
