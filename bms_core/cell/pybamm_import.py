"""A cell from the tables of PyBaMM's Thevenin model."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from bms_core.cell.pybamm_csv import (
    CAPACITY,
    MAX_VOLTAGE,
    MIN_VOLTAGE,
    SCALARS_FILE,
    PybammTable,
    read_table,
)
from bms_core.cell.schema import Cell
from bms_core.cell.tables import MAX_SOC_POINTS, MAX_TEMPERATURE_POINTS
from bms_core.support.documents import MAX_DOCUMENT_MB, Section, validate
from bms_core.support.errors import BmsError
from bms_core.support.files import decode, read_bytes
from bms_core.support.numeric import Floats, rounded

_MAX_FILES = 100
_MAX_GRID_POINTS = 1_000_000
_LEVELLED_V = 0.005  # dips in the OCV up to this are noise; larger ones are refused
_NEGLIGIBLE = 1e-6  # relative
_SMALL = 0.001  # of a table's largest value; the error of a smaller one is taken relative to this
_SOC_STEP, _TEMPERATURE_STEP_C = 0.001, 0.5


class ImportOptions(Section):
    """What the tables do not hold."""

    name: str = Field(default="cell", min_length=1, max_length=200)
    capacity_ah: float | None = Field(default=None, ge=1e-4, le=1e4)
    min_voltage_v: float | None = Field(default=None, ge=0, le=1000)
    max_voltage_v: float | None = Field(default=None, gt=0, le=1000)
    current_a: float | None = Field(default=None, gt=0, le=1e5)


def table_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for its CSV files and its `parameters.json`."""
    files: list[Path] = []
    for path in paths:
        inside = (
            f for f in path.glob("[!.]*") if f.suffix.lower() == ".csv" or f.name == SCALARS_FILE
        )
        files += sorted(inside) if path.is_dir() else [path]
    if len(files) > _MAX_FILES:
        raise BmsError(f"{paths[0]}: more than the limit of {_MAX_FILES} files; name the tables")
    return list(dict.fromkeys(files))


def import_pybamm(paths: Sequence[Path], options: ImportOptions) -> tuple[Cell, list[str]]:
    """The cell in some files or folders, and what was dropped, assumed or approximated."""
    source = ", ".join(map(str, paths))
    notes: list[str] = []
    tables, scalars = _read(table_files(paths), notes)
    pairs = _pair_count(tables, source, notes)
    options = validate(ImportOptions, scalars | options.model_dump(exclude_none=True), source)
    if options.capacity_ah is None:
        raise BmsError(f"{source}: the tables hold no capacity; give --capacity-ah")
    current_a = options.current_a or options.capacity_ah
    ocv = _ocv(tables.pop("ocv"), notes)
    cell = {
        "name": options.name,
        "notes": f"Imported from PyBaMM's tables at {current_a:g} A.",
        "capacity_ah": options.capacity_ah,
        "ocv": ocv,
        "impedance": _impedance(tables, pairs, current_a, source, notes),
        "limits": _limits(options, ocv["voltage_v"], tables["r0"].currents_a, current_a, notes),
    }
    notes += [*_over_current(tables, current_a), "the tuning is the default; bms tune fits one"]
    return validate(Cell, cell, source), notes


def _read(files: list[Path], notes: list[str]) -> tuple[dict[str, PybammTable], dict[str, Any]]:
    tables: dict[str, PybammTable] = {}
    homes: dict[str, Path] = {}
    scalars: dict[str, Any] = {}
    for path in files:
        if path.suffix.lower() == ".json":
            scalars |= _scalars(path)
        elif (table := read_table(path)) is None:
            notes.append(f"{path.name} is not used: it has no headings SoC and OCV, Rn or Cn")
        elif homes.setdefault(table.name, path) != path:
            raise BmsError(f"{path}: {homes[table.name]} holds {table.name.upper()} too")
        else:
            tables[table.name] = table
    return tables, scalars


def _scalars(path: Path) -> dict[str, Any]:
    try:
        given = json.loads(decode(read_bytes(path, MAX_DOCUMENT_MB)))
    except (ValueError, RecursionError) as error:
        raise BmsError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(given, dict):
        raise BmsError(f"{path}: expected an object with keys such as {CAPACITY!r}")
    keys = {CAPACITY: "capacity_ah", MIN_VOLTAGE: "min_voltage_v", MAX_VOLTAGE: "max_voltage_v"}
    return {ours: given[theirs] for theirs, ours in keys.items() if theirs in given}


def _pair_count(tables: dict[str, PybammTable], source: str, notes: list[str]) -> int:
    pairs = max([1, *(int(name[1]) for name in tables if name != "ocv")])
    if pairs > 3:
        raise BmsError(f"{source}: has {pairs} RC pairs, and a cell holds up to 3")
    needed = ["ocv", "r0", *(f"{letter}{n}" for n in range(1, pairs + 1) for letter in "rc")]
    if missing := [name.upper() for name in needed if name not in tables]:
        raise BmsError("\n".join([f"{source}: no table of {', '.join(missing)}", *notes]))
    return pairs


def _soc_axis(tables: Sequence[PybammTable]) -> Floats:
    points = np.concatenate([table.axes[-1] for table in tables])
    return np.unique(points.clip(0, 1).round(9))


def _ocv(table: PybammTable, notes: list[str]) -> dict[str, Any]:
    low, high = table.axes[0][[0, -1]]
    if low < 0 or high > 1:
        notes.append(f"the OCV runs from SoC {low:g} to {high:g}; what is beyond 0 to 1 is dropped")
    if low > 0 or high < 1:
        notes.append(f"the OCV is held level beyond SoC {low:g} to {high:g}; PyBaMM extrapolates")
    soc = _soc_axis([table])
    voltage_v = table.at(soc)
    rising_v = np.maximum.accumulate(voltage_v)
    if 0 < (dip_v := (rising_v - voltage_v).max()) <= _LEVELLED_V:
        notes.append(f"dips of up to {1000 * dip_v:.2g} mV in the OCV are levelled")
        voltage_v = rising_v
    kept = _breakpoints("OCV's SoC", soc, voltage_v[None], _SOC_STEP, MAX_SOC_POINTS, notes)
    return {"soc": soc[kept].tolist(), "voltage_v": voltage_v[kept].tolist()}


def _impedance(
    tables: dict[str, PybammTable], pairs: int, current_a: float, source: str, notes: list[str]
) -> dict[str, Any]:
    soc = _soc_axis(list(tables.values()))
    temperature_c = np.unique(np.concatenate([table.axes[0] for table in tables.values()]))
    if len(soc) * len(temperature_c) > _MAX_GRID_POINTS:
        raise BmsError(f"{source}: the axes together pass the limit of {_MAX_GRID_POINTS:,} points")

    def read(name: str, direction: int = 1) -> Floats:
        return tables[name].at(temperature_c, direction * current_a, soc)[:, 0]

    columns = [read("r0"), read("r0", -1)]
    for number in range(1, pairs + 1):
        # Multiply at C's own points: interpolating R and C first would distort tau.
        r, c = tables[f"r{number}"], tables[f"c{number}"]
        tau = PybammTable("tau", c.axes, c.values * r.at(*c.axes))
        columns += [read(r.name), tau.at(temperature_c, current_a, soc)[:, 0]]
    stack = np.array(columns)
    along = _breakpoints("SoC", soc, stack, _SOC_STEP, MAX_SOC_POINTS, notes)
    up = _breakpoints(
        "temperature",
        temperature_c,
        stack.swapaxes(1, 2),
        _TEMPERATURE_STEP_C,
        MAX_TEMPERATURE_POINTS,
        notes,
    )
    r0_ohm, charge_ohm, *rc = map(_written, stack[:, up][:, :, along])
    axes = {"soc": soc[along], "temperature_c": temperature_c[up]}
    return {name: axis.tolist() for name, axis in axes.items() if len(axis) > 1} | {
        "r0_ohm": r0_ohm,
        "r0_charge_ohm": None if charge_ohm == r0_ohm else charge_ohm,
        "rc": [{"r_ohm": r, "tau_s": tau} for r, tau in zip(rc[::2], rc[1::2], strict=True)],
    }


def _written(table: Floats) -> Any:
    """As a cell file holds it: without axes of one point, and one number if it is constant."""
    values = np.array(rounded(table, 7))
    return values.squeeze().tolist() if np.ptp(values) else float(values.flat[0])


def _breakpoints(
    label: str, axis: Floats, tables: Floats, least_step: float, most: int, notes: list[str]
) -> list[int]:
    """Thin the tables' last axis: keep adding the point that interpolation misses most."""
    largest = np.abs(tables).reshape(len(tables), -1).max(axis=1).clip(1e-30)
    rows = (tables.T / largest).T.reshape(-1, len(axis))
    (moves,) = np.nonzero(np.abs(np.diff(rows)).max(axis=0) > _NEGLIGIBLE / len(axis))
    if not moves.size:
        return [0]
    kept, errors = [int(moves[0]), int(moves[-1]) + 1], np.zeros(len(axis))

    def measure(left: int, right: int) -> None:
        span = slice(left, right + 1)
        share = (axis[span] - axis[left]) / (axis[right] - axis[left])
        chord = rows[:, [left]] * (1 - share) + rows[:, [right]] * share
        errors[span] = (np.abs(rows[:, span] - chord) / rows[:, span].clip(_SMALL)).max(axis=0)

    measure(*kept)
    while len(kept) < most:
        after = np.searchsorted(axis[kept], axis).clip(1, len(kept) - 1)
        room = np.minimum(axis - axis[kept][after - 1], axis[kept][after] - axis)
        open_errors = errors * (room >= least_step * (1 - 1e-10))
        worst = int(np.argmax(open_errors))
        if open_errors[worst] <= _NEGLIGIBLE:
            break
        place = int(after[worst])
        measure(kept[place - 1], worst)
        measure(worst, kept[place])
        kept.insert(place, worst)
    if errors.max() > 100 * _NEGLIGIBLE:
        notes.append(
            f"the {label} axis is thinned to {len(kept)} points, which moves a value by up to"
            f" {100 * errors.max():.2g} %"
        )
    return kept


def _over_current(tables: dict[str, PybammTable], current_a: float) -> Iterator[str]:
    for name, table in sorted(tables.items()):
        temperature_c, currents_a, soc = table.axes
        read_a = np.where((currents_a < 0) & (name == "r0"), -current_a, current_a)
        taken = table.at(temperature_c, read_a, soc)
        share = (np.abs(table.values - taken) / np.maximum(taken, 1e-12)).max()
        if share > 0.001:
            yield (
                f"{name.upper()} is read at {'±' * (name == 'r0')}{current_a:g} A; its change with"
                f" current, up to {100 * share:.0f} %, is dropped"
            )


def _limits(
    options: ImportOptions, ocv_v: list[float], axis_a: Floats, current_a: float, notes: list[str]
) -> dict[str, float]:
    given = options.model_dump(include={"min_voltage_v", "max_voltage_v"}, exclude_none=True)
    assumed = {
        "min_voltage_v": round(ocv_v[0], 3),
        "max_voltage_v": round(ocv_v[-1], 3),
        "max_discharge_a": float(axis_a[-1]) if axis_a[-1] > 0 else current_a,
        "max_charge_a": float(-axis_a[0]) if axis_a[0] < 0 else current_a,
    }
    listed = ", ".join(f"{key} = {value:g}" for key, value in assumed.items() if key not in given)
    notes.append(f"check these limits, which are only the ends of the tables: {listed}")
    return assumed | given
