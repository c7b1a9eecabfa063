"""Write a Zarr (format 3) group so that all of its arrays change in one atomic step.

Zarr's own writes are atomic for one file only. Here each array is one chunk, which has two
possible file names: those of Zarr's two chunk key encodings. New contents go to the name that is
not in use. Replacing the root zarr.json, whose consolidated metadata gives every array's shape
and encoding, then switches any reader from the whole old checkpoint to the whole new one.

The zarr package cannot order its writes so, and takes many times as long for small arrays.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from sensdask.results import additions
from sensdask.results.disk import write_atomically

ROOT = "zarr.json"
RESUME = "resume"  # a subgroup, which xarray passes over; its attributes hold the checksums
_ZSTD = {"level": 1, "checksum": False}


def write_checkpoint(
    folder: Path,
    dataset: xr.Dataset,
    resume: Mapping[str, NDArray],
    check: Callable[[], None] = lambda: None,
) -> None:
    """`check` runs before each write that readers depend on, and may raise to prevent it."""
    variables = {str(name): _storable(name, array) for name, array in dataset.variables.items()}
    for name, array in resume.items():
        variables[f"{RESUME}/{name}"] = xr.Variable(f"{name}_index", array)
    chunks = {name: _encode(variable.values) for name, variable in variables.items()}
    checksums = {name: _checksum(chunk) for name, chunk in chunks.items()}

    # Asking the disk which names are in use keeps this right after a write that failed halfway.
    old_root = (folder / ROOT).read_bytes() if (folder / ROOT).exists() else b""
    old = _nodes(folder, old_root) if old_root else {}
    old_checksums = _checksums(old) if old else {}
    changed = {name for name in checksums if checksums[name] != old_checksums.get(name)}
    added = {name: old[name] for name in old if name not in old_checksums and name != RESUME}
    if outdated := additions.outdated(added, changed):
        check()
        additions.copy_aside(folder, added, outdated)
    if old_root and is_edited(old_root):
        changed = set(checksums)

    nodes = {}
    for name, variable in variables.items():
        encoding = old.get(name, {}).get("chunk_key_encoding", {"name": "v2"})["name"]
        nodes[name] = _array_node(variable, encoding)
        if nodes[name] != old.get(name) or name in changed:
            nodes[name] = _array_node(variable, "default" if encoding == "v2" else "v2")
            check()
            write_atomically(folder / name / _chunk_key(nodes[name]), chunks[name])
    nodes[RESUME] = _group_node({"checksums": checksums}, {})

    auxiliary = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    attrs = json.loads(old_root).get("attributes", {}) if old_root else {}
    kept = {name: node for name, node in added.items() if name not in outdated}
    root = _group_node(attrs | dataset.attrs | {"coordinates": auxiliary}, kept | nodes)
    check()
    write_atomically(folder / ROOT, json.dumps(root).encode(), draft_in=folder / RESUME)

    for name in set(outdated) - nodes.keys():
        shutil.rmtree(folder / name, ignore_errors=True)
    # Each node's own zarr.json serves only programs that ignore consolidated metadata.
    own_nodes = nodes | {
        RESUME: {"zarr_format": 3, "node_type": "group", "attributes": nodes[RESUME]["attributes"]}
    }
    for name, node in own_nodes.items():
        path, content = folder / name / ROOT, json.dumps(node).encode()
        if not path.exists() or path.read_bytes() != content:
            write_atomically(path, content, durable=False)


def is_edited(root: bytes) -> bool:
    """Whether another program wrote the root last. Zarr indents its JSON, and we do not."""
    return b"\n" in root


def read_chunks(folder: Path, root: bytes) -> dict[str, bytes] | None:
    """The files of the checkpoint that `root` describes, or None if one is lost or overwritten.

    A user's additions are left out. So is all but `resume/` if another program edited the store,
    since xarray writes coordinates and variables anew.
    """
    nodes = _nodes(folder, root)
    files, members = {}, {RESUME: nodes[RESUME]}
    for name, checksum in _checksums(nodes).items():
        if is_edited(root) and not name.startswith(f"{RESUME}/"):
            continue
        key, members[name] = f"{name}/{_chunk_key(nodes[name])}", nodes[name]
        try:
            files[key] = (folder / key).read_bytes()
        except FileNotFoundError:
            return None
        if _checksum(files[key]) != checksum:
            return None
    attrs = json.loads(root).get("attributes", {})
    return files | {ROOT: json.dumps(_group_node(attrs, members)).encode()}


def _nodes(folder: Path, root: bytes) -> dict[str, Any]:
    if not is_edited(root):
        return json.loads(root)["consolidated_metadata"]["metadata"]
    # The other program may have dropped the consolidated metadata.
    nodes = {}
    for file in sorted(folder.glob(f"*/**/{ROOT}")):
        node = json.loads(file.read_bytes())
        if node["node_type"] == "group":
            node = _group_node(node.get("attributes", {}), {})
        nodes[file.parent.relative_to(folder).as_posix()] = node
    return nodes


def _checksums(nodes: Mapping[str, Any]) -> dict[str, str]:
    return nodes[RESUME]["attributes"]["checksums"]


def _storable(name: object, variable: xr.Variable) -> xr.Variable:
    """Text gets a fixed width unless it labels an axis: xarray cannot mask Zarr's other kind."""
    if variable.dtype != object or variable.dims == (name,):
        return variable
    return xr.Variable(variable.dims, variable.values.astype(str))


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
    data_type: Any = "string" if is_text else variable.dtype.name
    if variable.dtype.kind == "U":
        width = {"length_bytes": variable.dtype.itemsize}
        data_type = {"name": "fixed_length_utf32", "configuration": width}
    chunk_shape = [max(size, 1) for size in variable.shape]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": key_encoding, "configuration": {"separator": "."}},
        "fill_value": {"O": "", "U": "", "f": "NaN", "b": False}.get(variable.dtype.kind, 0),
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
