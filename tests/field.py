"""The default estimator on built-in cells that differ from their cell files, as real ones do."""

import numpy as np

from bms_core import Estimator, load_config, load_simulation, simulate

NCA, LFP = CELLS = "panasonic-18650pf", "a123-26650"


def rest(duration_s):
    return {"kind": "rest", "duration_s": duration_s}


def constant(c_rate, **end):
    return {"kind": "constant", "c_rate": c_rate, **end}


def in_service(cell, load, soc0, dt_s=1.0, cells=1, noise_v=0.0008, **plant):
    unlike = {"capacity_scale": 0.96, "resistance_scale": 1.2}
    unlike["diffusion"] = {"soc_lag": 0.015, "tau_s": 500}
    sensors = {"current_a": {"noise": 0.004}, "voltage_v": {"noise": noise_v, "resolution": 0.001}}
    keys = {"plant": unlike | plant | {"soc0": soc0}, "sensors": sensors, "load": load}
    return simulate(load_simulation(cell=cell, cells=cells, dt_s=dt_s, **keys))


def estimate(cell, log, rows=slice(None), kind=Estimator, soc0=None, **shown):
    """`shown` replaces the log's signals, or adds inputs."""
    dt_s = round(float(log.time_s[1] - log.time_s[0]), 6)
    signals = {
        name: getattr(log, name)[rows] for name in ("current_a", "voltage_v", "temperature_c")
    }
    config = load_config(cell=cell, cells=log.voltage_v.shape[1], dt_s=dt_s)
    return kind(config, soc0).run(**signals | shown)


def silent_error(found, true_soc):
    """The largest error that is neither flagged nor within three sigma."""
    error = np.abs(found.soc - true_soc)
    return error.max(where=(error > 3 * found.soc_sigma) & (found.status == 0), initial=0)
