"""Made-up cells and drives that many tests share."""

import numpy as np

from bms_core import Cell, load_config, load_simulation, simulate

QUIET = dict.fromkeys(
    ["take_turns", "saved_state", "timing", "sensor_faults", "display_soc"], False
)


def plain_cell(capacity_ah=3.0, ocv=None, **tuning):
    """Two RC pairs and constant parameters, with resistances that suit the capacity."""
    ohm = 0.06 / capacity_ah
    return Cell.model_validate(
        {
            "capacity_ah": capacity_ah,
            "limits": {
                "min_voltage_v": 2.8,
                "max_voltage_v": 4.2,
                "max_discharge_a": 3 * capacity_ah,
                "max_charge_a": 2 * capacity_ah,
            },
            "ocv": ocv or {"polynomial_v": [3.0, 2.6, -3.6, 2.2]},
            "impedance": {
                "r0_ohm": ohm,
                "rc": [{"r_ohm": ohm / 2, "tau_s": 12.0}, {"r_ohm": ohm / 3, "tau_s": 300.0}],
            },
            "tuning": tuning,
        }
    )


def rich_cell(capacity_ah=3.0, resistance=1.0, top_v=4.2, tau_s=40.0, uneven=False, **tuning):
    """Every option of the model, over SOC and temperature."""
    soc = np.linspace(0, 1, 11) ** (1.5 if uneven else 1)
    temperatures_c = [-20.0, 0.0, 25.0, 45.0] if uneven else [-20.0, 0.0, 20.0, 40.0]
    ocv_v = top_v / 4.2 * (3.3 + 0.8 * soc + 0.1 * soc**4 - 0.5 * np.exp(-15 * soc))
    shape = np.outer([4, 2, 1, 0.8], 1 + np.exp(-8 * soc))

    def ohm(share):
        return (share * resistance * top_v / 70 / capacity_ah * shape).tolist()

    axes = {"soc": soc.tolist(), "temperature_c": temperatures_c}
    return Cell.model_validate(
        {
            "capacity_ah": capacity_ah,
            "coulombic_efficiency": 0.995,
            "limits": {
                "min_voltage_v": 0.6 * top_v,
                "max_voltage_v": top_v,
                "max_discharge_a": 3 * capacity_ah,
                "max_charge_a": 2 * capacity_ah,
            },
            "ocv": axes | {"voltage_v": (ocv_v + np.c_[[-0.01, -0.004, 0, 0.001]]).tolist()},
            "impedance": axes
            | {
                "r0_ohm": ohm(1),
                "r0_charge_ohm": ohm(0.9),
                "r_kinetic_ohm": ohm(0.4),
                "kinetic_current_a": capacity_ah,
                "rc": [
                    {"r_ohm": ohm(0.3), "tau_s": tau_s / 10},
                    {"r_ohm": ohm(0.5), "tau_s": (tau_s * shape).tolist()},
                ],
            },
            "hysteresis": {"voltage_v": 0.01, "rate_per_soc": 30.0},
            "model_error": axes | {"voltage_v": (0.004 * shape).tolist()},
            "tuning": {
                "temperature_c": [-20.0, 25.0],
                "voltage_noise_v": [0.02, 0.005],
                "error_noise_gain": 2.0,
                "error_state_gain": 1.0,
                "resistance_sigma": 0.2,
                "slope_error": 0.5,
            }
            | tuning,
        }
    )


def config_for(cell=None, cells=1, dt_s=1.0, **keys):
    """With the plain EKF unless another filter is named."""
    keys = {"filter": "ekf"} | keys
    return load_config(cell=cell or plain_cell(), cells=cells, dt_s=dt_s, **keys)


def simulation_for(config, load=None, soc0=0.9, sensors=None, **plant):
    return load_simulation(
        cell=config.cell,
        cells=config.cells,
        dt_s=config.dt_s,
        plant={"soc0": soc0, **plant},
        sensors=sensors or {"voltage_v": {"noise": 0.001}},
        load=load or [{"kind": "dst", "c_rate": 2.0, "duration_s": 1500 * config.dt_s}],
    )


def drive(config, *arguments, **keys):
    """A simulated log of the config's own cell."""
    return simulate(simulation_for(config, *arguments, **keys))


def samples(log, rows=slice(None)):
    return log.current_a[rows], log.voltage_v[rows], log.temperature_c[rows]
