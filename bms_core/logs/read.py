"""Reading a plain log or a MATLAB struct."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bms_core.errors import BmsError
from bms_core.files import StrPath, read_bytes
from bms_core.logs.log import Log
from bms_core.logs.options import ReadOptions


def _structs(node: Any, name: str = "") -> dict[str, dict[str, Any]]:
    if not isinstance(node, dict):
        return {}
    fields = {key.lower(): value for key, value in node.items()}
    found = {name: fields} if {"time", "current", "voltage"} <= set(fields) else {}
    for key, value in node.items():
        found |= _structs(value, f"{name}.{key}".lstrip("."))
    return found


def _load(path: StrPath) -> dict[str, dict[str, Any]]:
    from scipy.io import loadmat

    return _structs(loadmat(str(path), simplify_cells=True))


def log_parts(path: StrPath) -> list[str]:
    return list(_load(path)) if read_bytes(Path(path), 2000).startswith(b"MATLAB") else []


def read_log(path: StrPath, options: ReadOptions | None = None) -> Log:
    options = options or ReadOptions()
    data = read_bytes(Path(path), 2000)
    is_mat = data.startswith(b"MATLAB")
    if is_mat:
        parts = _load(path)
        fields = parts[options.struct or next(iter(parts))]
    else:
        import polars as pl

        frame = pl.read_csv(data, infer_schema=False)
        fields = {c.name: c.cast(pl.Float64).to_numpy(writable=True) for c in frame}

    def pick(pattern: str) -> Any:
        found = [np.asarray(v, float) for k, v in fields.items() if re.fullmatch(pattern, k)]
        return np.column_stack(found) if found else None

    time, current, voltage = pick("time(_s)?"), pick("current(_a)?"), pick(r"voltage(_\d+)?(_v)?")
    if time is None or current is None or voltage is None:
        raise BmsError(f"{path}: no columns for time, current and voltage")
    flip = options.sign == "charge-positive"
    if is_mat and not options.sign:
        flip = np.diff(current[:, 0]) @ np.diff(voltage[:, 0]) > 0
    temperature = pick(r"temperature(_\d+)?_c|battery_temp_degc|ts1?|surfacetemperature")
    if temperature is None and options.temperature_c is not None:
        temperature = np.array(options.temperature_c)
    drawn = pick("drawn_ah")
    if "ah" in fields:
        drawn = -pick("ah")
    elif "disah" in fields:
        drawn = pick("disah") - pick("chgah")
    return Log(
        time[:, 0],
        -current[:, 0] if flip else current[:, 0],
        voltage,
        None if temperature is None else np.broadcast_to(temperature, voltage.shape).copy(),
        None if drawn is None else drawn[:, 0] - drawn[0, 0],
        pick(r"true_soc(_\d+)?"),
        str(path),
    )
