"""Identify the A123 cell's thermal parameters on two measured logs, and check them on a third.

python tests/plant/a123_heating.py $BMS_DATA/a123-26650/other
"""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter, ss2tf

from bms_core.cell.store import load_cell
from bms_core.logs.read import read_log
from bms_core.logs.resample import resample
from bms_core.plant.description import load_simulation
from bms_core.plant.module import thermal_step
from bms_core.plant.options import Thermal
from bms_core.plant.simulation import simulate
from bms_core.support.numeric import rms

# Taken as given, from the literature on this cell type: no log has a core temperature.
INSIDE = {"core_to_surface_k_per_w": 1.94, "surface_j_per_k": 4.5}
ENTROPIC_SOC = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]


class Replay:
    """A measured log at 1 s, and two predictions of its surface temperature."""

    def __init__(self, path, *, ends_full):
        log, cell = resample(read_log(path), 1.0), load_cell("a123-26650")
        self.current_a, self.surface_c = log.current_a, log.temperature_c[:, 0]
        self.rise_c = self.surface_c - self.surface_c[0]
        self.soc = 1 - (log.drawn_ah - ends_full * log.drawn_ah[-1]) / cell.capacity_ah
        self.drop_v = cell.ocv.grid().at("voltage_v", self.soc, 25.0) - log.voltage_v[:, 0]
        plant = {
            "soc0": float(self.soc[0]),
            "hysteresis0": -1.0 if ends_full else 1.0,
            "ambient_c": float(self.surface_c[0]),
        }
        load = {"kind": "log", "file": str(path), "at_limit": "ignore"}
        self.description = {"cell": cell, "cells": 1, "plant": plant, "load": [load]}

    def error_c(self, thermal):
        """Of the thermal model alone: the heat comes from the measured voltage."""
        model = Thermal(**thermal)
        entropic_v = 298.15 * model.grid().at("entropic_v_per_k", self.soc, 25.0)
        step = thermal_step(model, 1.0)
        top, bottom = ss2tf(step[:, :2], step[:, 2:], [[0, 1]], [[0]])
        return lfilter(top[0], bottom, self.current_a * (self.drop_v - entropic_v)) - self.rise_c

    def plant_error_c(self, thermal):
        """Of the whole plant, which is given only the current."""
        plant = self.description["plant"] | {"thermal": thermal}
        log = simulate(load_simulation(**self.description | {"plant": plant}))
        return log.temperature_c[: len(self.surface_c) - 1, 0] - self.surface_c[1:]


def replays(folder):
    return {
        name: Replay(folder / f"A002_{name}.mat", ends_full=name.startswith("CCCV"))
        for name in ("PeriodicPulseData", "CCCV_1C", "CCCV_3C")
    }


def identify(pulses, slow_charge):
    def thermal(x):
        return INSIDE | {
            "core_j_per_k": 100 * float(x[0]),
            "surface_to_air_k_per_w": float(x[1]),
            "soc": ENTROPIC_SOC,
            "entropic_v_per_k": (x[2:] / 1000).tolist(),
        }

    def errors_c(x):
        return np.concatenate([log.error_c(thermal(x)) for log in (pulses, slow_charge)])

    bounds = [0.1, 0.1] + [-2] * 6, [10, 50] + [2] * 6
    return thermal(least_squares(errors_c, [1, 3] + [0] * 6, bounds=bounds, ftol=1e-4).x)


if __name__ == "__main__":
    logs = replays(Path(sys.argv[1]))
    found = identify(logs["PeriodicPulseData"], logs["CCCV_1C"])
    for key, value in found.items():
        print(key, "=", np.round(value, 6).tolist())
    for name, log in logs.items():
        error_c, joule_only_c = log.error_c(found), log.error_c(found | {"entropic_v_per_k": 0.0})
        print(
            f"{name}: rise {log.rise_c.max():.2f} K, RMSE {rms(error_c):.2f} K,"
            f" worst {np.abs(error_c).max():.2f} K; Joule heat only {rms(joule_only_c):.2f} K;"
            f" whole plant {rms(log.plant_error_c(found)):.2f} K"
        )
