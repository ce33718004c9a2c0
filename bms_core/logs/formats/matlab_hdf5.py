"""MATLAB's version 7.3, which is HDF5, as the dictionaries that older versions load as."""

import io
from typing import Any

import numpy as np

from bms_core.logs.formats.extras import library
from bms_core.logs.formats.stream import check_packing
from bms_core.logs.table import MAX_IN_MEMORY_MB, too_large

_MAX_DEPTH = 12  # links can form a circle


def load_hdf5(source: str, data: bytes) -> dict[str, Any]:
    h5py, unpacked = library("h5py", "matlab", source, "a version 7.3 .mat"), 0

    def value(node: Any, depth: int) -> Any:
        nonlocal unpacked
        if depth > _MAX_DEPTH:
            return None
        if isinstance(node, h5py.Group):
            own = (name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink))
            fields = {name: value(node[name], depth + 1) for name in own if name[0] != "#"}
            return _as_structs(fields) if node.attrs.get("MATLAB_class") == b"struct" else fields
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs or node.external:
            return None
        unpacked += node.nbytes + node.ndim
        if unpacked > MAX_IN_MEMORY_MB * 10**6:
            raise too_large(source, MAX_IN_MEMORY_MB, unpacked=True)
        check_packing(source, len(data), unpacked)
        array = np.squeeze(node[()].T)
        if h5py.check_ref_dtype(node.dtype):
            items = [value(node.file[reference], depth + 1) for reference in array.ravel()]
            return np.array(items, object) if all(isinstance(x, str) for x in items) else items
        if node.attrs.get("MATLAB_class") == b"char":
            return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return array

    with h5py.File(io.BytesIO(data), "r") as file:
        return dict(value(file, 0))


def _as_structs(fields: dict[str, Any]) -> Any:
    """An array of structs is stored field by field."""
    lists = {name: items for name, items in fields.items() if isinstance(items, list)}
    if (
        not lists
        or len({*map(len, lists.values())}) > 1
        or any(isinstance(f, dict) for f in fields.values())
    ):
        return fields
    if any(isinstance(f, np.ndarray) and f.dtype != object for f in fields.values()):
        return fields
    return [dict(zip(lists, items, strict=True)) for items in zip(*lists.values(), strict=True)]
