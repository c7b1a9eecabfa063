"""Write a Zarr (format 3) group so that all of its arrays change in one atomic step.

Zarr's own writes are atomic for one file only. Here each array is one chunk, which has two
possible file names: those of Zarr's two chunk key encodings. New contents go to the name that is
not in use. Replacing the root zarr.json, whose consolidated metadata gives every array's shape
and encoding, then switches any reader from the whole old checkpoint to the whole new one.

The zarr package cannot order its writes so, and takes many times as long for small arrays.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

ROOT = "zarr.json"
RESUME = "resume"  # a subgroup, which xarray passes over; its attributes hold the checksums
_ZSTD = {"level": 1, "checksum": False}


def write_checkpoint(folder: Path, dataset: xr.Dataset, resume: Mapping[str, NDArray]) -> None:
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    for name, array in resume.items():
        variables[f"{RESUME}/{name}"] = xr.Variable(f"{name}_index", array)

    # Asking the disk which names are in use keeps this right after a write that failed halfway.
    old = _nodes((folder / ROOT).read_bytes()) if (folder / ROOT).exists() else {}
    old_checksums = old[RESUME]["attributes"]["checksums"] if old else {}
    nodes, checksums = {}, {}
    for name, variable in variables.items():
        chunk = _encode(variable.values)
        checksums[name] = _checksum(chunk)
        encoding = old[name]["chunk_key_encoding"]["name"] if name in old else "v2"
        nodes[name] = _array_node(variable, encoding)
        if nodes[name] != old.get(name) or checksums[name] != old_checksums.get(name):
            nodes[name] = _array_node(variable, "default" if encoding == "v2" else "v2")
            _replace(folder / name / _chunk_key(nodes[name]), chunk)
    nodes[RESUME] = _group_node({"checksums": checksums}, {})

    auxiliary = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    root = _group_node(dataset.attrs | {"coordinates": auxiliary}, nodes)
    _replace(folder / ROOT, json.dumps(root).encode(), draft_in=folder / RESUME)

    # Each node's own zarr.json serves only readers that ignore consolidated metadata.
    own_nodes = nodes | {
        RESUME: {"zarr_format": 3, "node_type": "group", "attributes": nodes[RESUME]["attributes"]}
    }
    for name, node in own_nodes.items():
        path, content = folder / name / ROOT, json.dumps(node).encode()
        if not path.exists() or path.read_bytes() != content:
            _replace(path, content, durable=False)


def read_chunks(folder: Path, root: bytes) -> dict[str, bytes] | None:
    """The files of the checkpoint that `root` describes, or None if one is lost or overwritten."""
    nodes = _nodes(root)
    files = {ROOT: root}
    for name, checksum in nodes[RESUME]["attributes"]["checksums"].items():
        key = f"{name}/{_chunk_key(nodes[name])}"
        try:
            files[key] = (folder / key).read_bytes()
        except FileNotFoundError:
            return None
        if _checksum(files[key]) != checksum:
            return None
    return files


def _nodes(root: bytes) -> dict[str, Any]:
    return json.loads(root)["consolidated_metadata"]["metadata"]


def _checksum(chunk: bytes) -> str:
    return hashlib.sha256(chunk).hexdigest()[:16]


def _encode(array: NDArray[Any]) -> bytes:
    if array.dtype == object:
        raw = VLenUTF8().encode(array.reshape(-1))
    else:
        raw = np.asarray(array, array.dtype.newbyteorder("<")).tobytes()
    return bytes(Zstd(**_ZSTD).encode(raw))


def _chunk_key(node: Mapping[str, Any]) -> str:
    origin = ["0"] * len(node["shape"])
    if node["chunk_key_encoding"]["name"] == "default":
        return ".".join(["c", *origin])
    return ".".join(origin) or "0"


def _array_node(variable: xr.Variable, key_encoding: str) -> dict[str, Any]:
    is_text = variable.dtype == object
    serializer = (
        {"name": "vlen-utf8", "configuration": {}}
        if is_text
        else {"name": "bytes", "configuration": {"endian": "little"}}
    )
    chunk_shape = [max(size, 1) for size in variable.shape]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.shape),
        "data_type": "string" if is_text else variable.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": key_encoding, "configuration": {"separator": "."}},
        "fill_value": {"O": "", "f": "NaN", "b": False}.get(variable.dtype.kind, 0),
        "codecs": [serializer, {"name": "zstd", "configuration": _ZSTD}],
        "dimension_names": list(variable.dims),
        "attributes": {},
    }


def _group_node(attributes: Mapping[str, Any], members: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }


def _replace(
    path: Path, content: bytes, *, durable: bool = True, draft_in: Path | None = None
) -> None:
    """Readers see the old file or the new one. A full disk shows by the time of the fsync."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = (draft_in or path.parent) / "draft"
    try:
        with draft.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
