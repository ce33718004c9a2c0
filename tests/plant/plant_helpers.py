"""A cell simple enough to check by hand: 2 Ah, 3 to 4 V, 50 mOhm and one RC pair."""

from bms_core.cell.schema import Cell
from bms_core.plant.description import load_simulation
from bms_core.plant.simulation import simulate_truth

LIMITS = {"min_voltage_v": 3.0, "max_voltage_v": 4.0, "max_discharge_a": 10, "max_charge_a": 5}
IMPEDANCE = {"r0_ohm": 0.05, "rc": [{"r_ohm": 0.02, "tau_s": 10.0}]}


def small_cell(**changes):
    ocv = {"soc": [0.0, 1.0], "voltage_v": [3.0, 4.0]}
    cell = {"capacity_ah": 2.0, "limits": LIMITS, "ocv": ocv, "impedance": IMPEDANCE}
    return Cell.model_validate(cell | changes)


def described(*loads, **keys):
    return load_simulation(**{"cell": small_cell(), "cells": 1, "load": list(loads) or None} | keys)


def run(*loads, **keys):
    return simulate_truth(described(*loads, **keys))


def constant(current_a, duration_s=None, **keys):
    return {"kind": "constant", "current_a": current_a, "duration_s": duration_s} | keys


def rest(duration_s, **keys):
    return {"kind": "rest", "duration_s": duration_s} | keys
