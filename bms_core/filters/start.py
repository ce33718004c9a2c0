"""Where a filter starts."""

import numpy as np

from bms_core.cell.discrete import DiscreteModel
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.numeric import Floats


def soc_from_voltage(
    model: DiscreteModel, current_a: float, voltage_v: Floats, temperature_c: Floats
) -> Floats:
    """Invert the OCV, then again allowing for the load and the temperature at that SOC."""
    current_a = min(max(current_a, -model.current_range_a), model.current_range_a)
    voltage_v = np.clip(voltage_v, 0, model.voltage_range_v)
    rough = np.interp(voltage_v, model.rest_voltage_v, model.ocv.soc)
    drop_v = (
        model.impedance.at("r0_ohm", rough, temperature_c) * current_a
        + model.impedance.at("r0_charge_extra_ohm", rough, temperature_c) * min(current_a, 0)
        + model.impedance.at("r_kinetic_ohm", rough, temperature_c)
        * (current_a / np.hypot(1, current_a / model.kinetic_current_a))
    )
    shift_v = model.ocv.at("ocv_v", rough, temperature_c)
    shift_v -= model.ocv.at("ocv_v", rough, ROOM_TEMPERATURE_C)
    return np.asarray(np.interp(voltage_v + drop_v - shift_v, model.rest_voltage_v, model.ocv.soc))


def initial_covariance(model: DiscreteModel, temperature_c: Floats) -> Floats:
    """A diagonal matrix per cell."""
    sigma = {
        "soc": model.initial_soc_sigma,
        "hysteresis": 1.0,
        "error": 1.0,
        "resistance": model.noise.at("resistance_sigma", 0.5, temperature_c),
    }
    for number in range(1, model.rc_pairs + 1):
        sigma[f"rc{number}"] = np.hypot(
            model.start.at(f"rc{number}_start_v", 0.5, temperature_c),
            model.noise.at("rc_noise_v", 0.5, temperature_c),
        )
    covariance = np.zeros((len(temperature_c), len(model.states), len(model.states)))
    for index, state in enumerate(model.states):
        covariance[:, index, index] = np.square(sigma[state.name])
    return covariance
