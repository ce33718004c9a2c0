"""The shape in time of each kind of load."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_core.logs.notes import Note, NoteKind
from bms_core.plant.description import Simulation
from bms_core.plant.loads import Load, Vehicle
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_GRAVITY_M_PER_S2 = 9.81
_AIR_KG_PER_M3 = 1.2
_DEFAULT_C_RATE = {"rest": 0.0, "constant": 1.0, "cccv": 0.5, "square": 1.0, "pulse": 1.0, "dst": 2}

# The USABC Dynamic Stress Test: seconds, and eighths of the peak.
_DST_S = (16, 28, 12, 8, 16, 24, 12, 8, 16, 24, 12, 8, 16, 36, 8, 24, 8, 32, 8, 44)
_DST_EIGHTHS = (0, 1, 2, -1, 0, 1, 2, -1, 0, 1, 2, -1, 0, 1, 8, 5, -2, 2, -4, 0)


class Profile(NamedTuple):
    """One cycle of a load, as pieces of constant current or module power."""

    length_s: Floats
    level: Floats
    is_power: bool = False
    notes: tuple[Note, ...] = ()


def nominal_voltage_v(simulation: Simulation) -> float:
    """The module's OCV, averaged over SOC."""
    grid = simulation.cell.ocv.grid()
    return simulation.cells * float(grid.at("voltage_v", np.linspace(0, 1, 101), 25.0).mean())


def profile(load: Load, simulation: Simulation) -> Profile:
    capacity_ah = simulation.cell.capacity_ah
    size = load.current_a if load.power_w is None else load.power_w
    c_rate = _DEFAULT_C_RATE.get(load.kind) if load.c_rate is None else load.c_rate
    if size is None and c_rate is not None:
        size = c_rate * capacity_ah
    is_power = load.power_w is not None
    if size is None:
        given = _from_file(load, simulation)
        return given._replace(level=given.level * load.scale)
    if load.file:
        given = _from_file(load, simulation)
        peak = np.abs(given.level).max() or 1.0
        return given._replace(level=given.level / peak * size, is_power=is_power)

    length_s: tuple[float, ...] = (simulation.dt_s,)
    shape: tuple[float, ...] = (1,)
    if load.kind == "cccv":
        size = -abs(size)
    elif load.kind == "square":
        length_s, shape = (load.period_s / 2,) * 2, (1, -1)
    elif load.kind == "dst":
        length_s, shape = _DST_S, tuple(eighths / 8 for eighths in _DST_EIGHTHS)
    elif load.kind == "pulse":
        size_a = abs(size) / (nominal_voltage_v(simulation) if is_power else 1)
        move_s = load.soc_step * 3600 * capacity_ah / max(size_a, 1e-12)
        length_s = (load.pulse_s, 4 * load.pulse_s) * 2 + (move_s, load.rest_s)
        shape = (1, 0, -1, 0, 1, 0)
    return Profile(np.array(length_s, np.float64), size * np.array(shape, np.float64), is_power)


def _from_file(load: Load, simulation: Simulation) -> Profile:
    # Reading brings in polars, which the built-in loads do without.
    from bms_core.logs.read import read_log
    from bms_core.plant.traces import read_trace

    path = Path(load.file or "")
    if load.kind == "log":
        log = read_log(path, load.read)
        is_power = load.follow == "power"
        level = log.current_a * (log.voltage_v.mean(axis=1) * simulation.cells if is_power else 1)
        notes = tuple(
            Note(f"{path.name}: {note}", note.kind)
            for note in log.notes
            if note.kind.is_warning or note.kind is NoteKind.SIGN
        )
        return _held(path, log.time_s, level, is_power)._replace(notes=notes)
    trace = read_trace(path, load.column, load.unit, speed=load.kind == "speed")
    if load.kind == "profile":
        return _held(path, trace.time_s, trace.values, trace.unit.endswith("W"))
    module_wh = nominal_voltage_v(simulation) * simulation.cell.capacity_ah
    share = module_wh / (1000 * load.vehicle.pack_kwh)
    power_w = battery_power_w(load.vehicle, trace.time_s, trace.values)
    return Profile(np.diff(trace.time_s), share * power_w, is_power=True)


def _held(path: Path, time_s: Floats, level: Floats, is_power: bool) -> Profile:
    """Each sample holds until the next, and the last for the usual interval."""
    length_s = np.diff(time_s)
    if not length_s.any():
        raise BmsError(f"{path}: a load needs samples at two times or more")
    length_s = np.append(length_s, np.median(length_s[length_s > 0]))
    return Profile(length_s[length_s > 0], level[length_s > 0], is_power)


def battery_power_w(vehicle: Vehicle, time_s: Floats, speed_m_per_s: Floats) -> Floats:
    """Between each pair of samples, from inertia, rolling resistance and drag."""
    speed = (speed_m_per_s[1:] + speed_m_per_s[:-1]) / 2
    acceleration = np.diff(speed_m_per_s) / np.diff(time_s)
    force_n = vehicle.mass_kg * (acceleration + _GRAVITY_M_PER_S2 * vehicle.rolling_resistance)
    wheel_w = speed * (force_n + _AIR_KG_PER_M3 * vehicle.drag_area_m2 * speed**2 / 2)
    gain = np.where(wheel_w > 0, 1 / vehicle.drive_efficiency, vehicle.regen_efficiency)
    power_w: Floats = wheel_w * gain + vehicle.auxiliary_w
    return power_w
