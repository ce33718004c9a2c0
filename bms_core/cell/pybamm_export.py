"""A cell as the tables of PyBaMM's Thevenin model."""

import json
import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from bms_core.cell.pybamm_csv import CAPACITY, MAX_VOLTAGE, MIN_VOLTAGE, SCALARS_FILE, PybammTable
from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C, Grid
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath, write_text
from bms_core.support.numeric import Floats

_WIDEST_C = (-60.0, 125.0)
_RATIO_PER_STEP = 1.2  # between neighbours of a table that is not linear between its points
_MOST_PARTS = 8
_LEAST_R = 1e-4  # of a pair's largest, since C = tau / R


def export_pybamm(
    cell: Cell, folder: StrPath, temperature_c: float = ROOM_TEMPERATURE_C
) -> list[str]:
    """Write the tables into a new folder, and say what they drop or approximate."""
    folder = Path(folder)
    if not -100 <= temperature_c <= 200:
        raise BmsError(f"--temperature-c: must be between -100 and 200, got {temperature_c:g}")
    try:
        if folder.exists() and any(folder.iterdir()):
            raise BmsError(f"{folder}: is not empty; name a new folder")
    except OSError as error:
        raise BmsError(f"{folder}: cannot use it as a folder: {error.strerror}") from error
    ocv, impedance, limits = cell.ocv.grid(), cell.impedance.grid(), cell.limits
    soc = np.union1d(ocv.soc, [0.0, 1.0])
    r0 = _series(cell)
    tables = [PybammTable("ocv", (soc,), ocv.at("voltage_v", soc, temperature_c)), r0]
    notes = list(_dropped(cell, temperature_c))
    for number in range(1, len(cell.impedance.rc) + 1):
        r, c, remarks = _pair(impedance, number, r0.currents_a[[0, -1]])
        tables += [r, c]
        notes += remarks
    scalars = {
        CAPACITY: cell.capacity_ah,
        "Nominal cell capacity [A.h]": cell.capacity_ah,
        MIN_VOLTAGE: limits.min_voltage_v,
        MAX_VOLTAGE: limits.max_voltage_v,
    }
    for table in tables:
        write_text(folder / f"{table.name}.csv", table.text())
    write_text(folder / SCALARS_FILE, json.dumps(scalars, indent=2) + "\n")
    return notes


def _dropped(cell: Cell, temperature_c: float) -> Iterator[str]:
    if spread_v := np.ptp(cell.ocv.grid().columns["voltage_v"], axis=0).max():
        yield (
            f"the OCV is that at {temperature_c:g} °C;"
            f" its change with temperature, up to {1000 * spread_v:.0f} mV, is dropped"
        )
    if cell.hysteresis:
        largest_v = cell.hysteresis.grid().columns["voltage_v"].max()
        yield f"hysteresis, up to {1000 * largest_v:.0f} mV each way, is dropped"
    if cell.coulombic_efficiency < 1:
        yield f"the coulombic efficiency of {cell.coulombic_efficiency:g} is dropped"
    if cell.impedance.kinetic_current_a:
        yield "the kinetic term is tabulated over current, as a part of R0"
    yield "the tuning and the model's error are dropped"


def _padded(grid: Grid) -> Grid:
    """Repeat the end values further out: PyBaMM extrapolates, where a cell file holds them."""
    return grid.resampled(
        np.union1d(grid.soc, [0.0, 1.0]), np.union1d(grid.temperature_c, _WIDEST_C)
    )


def _series(cell: Cell) -> PybammTable:
    """R0 over current, which takes in the charge resistance and the kinetic term."""
    grid, limits = _padded(cell.impedance.grid()), cell.limits
    kinetic_a = cell.impedance.kinetic_current_a
    most_a = max(limits.max_discharge_a, limits.max_charge_a)
    current_a = np.array([-limits.max_charge_a or -most_a, limits.max_discharge_a])
    least_a = 1e-4 * np.abs(current_a).min()
    if "r0_charge_ohm" in grid.columns:
        current_a = np.union1d(current_a, [-least_a, least_a])
    if kinetic_a:
        # Linear spacing below the kinetic current, and logarithmic above it.
        ends = np.arcsinh(current_a[[0, -1]] / kinetic_a)
        steps = math.ceil(np.ptp(ends) / math.log(_RATIO_PER_STEP))
        inner_a = kinetic_a * np.sinh(np.linspace(ends[0], ends[1], steps + 1)[1:-1])
        current_a = np.union1d(current_a, inner_a)
    columns = {name: table[:, None] for name, table in grid.columns.items()}
    flowing_a = current_a[:, None]
    ohm = np.where(
        flowing_a > 0, columns["r0_ohm"], columns.get("r0_charge_ohm", columns["r0_ohm"])
    )
    if kinetic_a:
        ohm = ohm + columns["r_kinetic_ohm"] / np.hypot(1, flowing_a / kinetic_a)
    return PybammTable("r0", (grid.temperature_c, current_a, grid.soc), ohm)


def _pair(
    impedance: Grid, number: int, current_a: Floats
) -> tuple[PybammTable, PybammTable, list[str]]:
    """R and C of a pair, on a finer grid: PyBaMM interpolates C, where a cell file has tau."""
    r_ohm, tau_s = (impedance.columns[f"rc[{number}].{key}"] for key in ("r_ohm", "tau_s"))
    least_ohm = max(_LEAST_R * r_ohm.max(), 1e-9)
    grid = _padded(impedance.holding(r=np.maximum(r_ohm, least_ohm), tau=tau_s))
    logs = np.log(list(grid.columns.values()))
    grid = grid.resampled(
        _refined(grid.soc, logs), _refined(grid.temperature_c, logs.swapaxes(1, 2))
    )
    axes = grid.temperature_c, current_a, grid.soc
    r, c = (
        PybammTable(f"{letter}{number}", axes, np.stack([table, table], axis=1))
        for letter, table in (
            ("r", grid.columns["r"]),
            ("c", grid.columns["tau"] / grid.columns["r"]),
        )
    )
    soc, temperature_c = ((axis[1:] + axis[:-1]) / 2 for axis in (grid.soc, grid.temperature_c))
    theirs_s = (r.at(temperature_c, 0, soc) * c.at(temperature_c, 0, soc))[:, 0]
    error = np.abs(theirs_s / grid.at("tau", soc, temperature_c[:, None]) - 1)
    notes = []
    if r_ohm.min() < least_ohm:
        notes.append(
            f"R{number} is raised to at least {least_ohm:.2g} ohm, to keep C{number} finite"
        )
    if error.max() > 0.001:
        notes.append(
            f"midway between points, R{number} C{number} differs from tau by"
            f" {100 * np.median(error):.1f} % as a rule, and by over 5 % at"
            f" {np.count_nonzero(error > 0.05)} of {error.size} places"
        )
    return r, c, notes


def _refined(axis: Floats, logs: Floats) -> Floats:
    """Cut each interval by how much the logarithms change along their last index."""
    change = np.abs(np.diff(logs)).max(axis=(0, 1))
    parts = np.ceil(change / math.log(_RATIO_PER_STEP)).clip(1, _MOST_PARTS).astype(int)
    pieces = [
        np.linspace(*ends, count + 1) for ends, count in zip(pairwise(axis), parts, strict=True)
    ]
    return np.unique(np.concatenate(pieces).round(9))
