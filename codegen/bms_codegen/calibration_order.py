"""The members of `bms_calibration_t`. Stored calibrations and A2L files rely on their order."""

from collections.abc import Iterable

import numpy as np

from bms_core.cell.tables import Grid
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.filters import Moments

# These states fade over time, each by a setting of its own. So does a plain filter's `error`.
_FADING = ("voltage_bias", "resistance", "polarisation", "misfit")


def member_names(model: DiscreteModel, grids: Iterable[Grid]) -> list[str]:
    """In the order of first reading. A table brings those of its grid that have the same axes."""
    groups, unused = {}, _unused(model)
    for grid in grids:
        axes = {
            name: [bool(np.ptp(table, axis).any()) for axis in (0, 1)]
            for name, table in grid.columns.items()
        }
        for name, own in axes.items():
            groups[name] = [other for other in axes if axes[other] == own] if any(own) else [name]
        unused |= {name for name, table in grid.columns.items() if not table.any()}
    read = (member for name in _reads(model) for member in groups.get(name, [name]))
    return [name for name in dict.fromkeys(read) if name not in unused]


def _reads(model: DiscreteModel) -> list[str]:
    """At the start, for time outside the regular step, in that step, and for the outputs."""
    config, spec = model.config, model.config.filter_spec
    states = [state.name for state in model.states]
    pairs = [f"rc{number}" for number in range(1, model.rc_pairs + 1)]
    states += [*pairs, "misfit"] * spec.two_rates
    at_start = {pair: [f"{pair}_start_v", "rc_noise_v"] for pair in pairs}
    at_start["resistance"] = ["model_error_v", "resistance_sigma"]
    at_start["polarisation"] = [f"{pair}_start_v" for pair in pairs]
    reads = [*(f"{pair}_start_ohm" for pair in pairs), "initial_soc_sigma"]
    reads += [name for state in states if spec.uses_voltage for name in at_start.get(state, [])]
    reads += ["ocv_v", "hysteresis_v", "r0_ohm", "r0_charge_extra_ohm", "r_kinetic_ohm"]
    reads += ["error_state_gain", "model_error_v"]
    reads += ["slope_v"] * bool(spec.two_rates and model.cell.life.error_soc) + ["soc", "soc_noise"]

    fading = _FADING if spec.two_rates else ("resistance", "error")
    for regular in (False, True) if config.firmware.timing else (True,):
        for state in states:
            if state in pairs:
                by_decay = regular and f"tau{state[-1]}" not in states
                reads += [f"r{state[-1]}_ohm", f"{state}_{'decay' if by_decay else 'rate_per_s'}"]
                reads += ["rc_noise_v"]
            reads += ["hysteresis_sigma"] * (state == "hysteresis")
            reads += [f"{state}_decay"] * (state in fading)
    reads += ["slope_v", "voltage_noise_v", "error_noise_gain", "slope_error"]
    reads += [f"{state}_s" for state in states if state.startswith("tau")]
    reads += ["energy_v"] * config.pack.summary
    reads += ["empty_soc", "cv_soc", "cv_s"] * config.firmware.display_soc
    if config.power.limits:
        reads += ["most_discharge_a", "most_charge_a", *(f"{pair}_rate_per_s" for pair in pairs)]
    return reads


def _unused(model: DiscreteModel) -> set[str]:
    """What has no effect under this config, though it or a table beside it is read."""
    config, spec, firmware = model.config, model.config.filter_spec, model.config.firmware
    states, corrects = {state.name for state in model.states}, spec.uses_voltage
    has_error = model.exact.error.columns["model_error_v"].any()
    has_noise_gain = corrects and model.exact.noise.columns["error_noise_gain"].any()
    checks_wake = firmware.timing or firmware.sensor_faults or (firmware.saved_state and corrects)
    has_margin = config.power.limits and config.power.margin_sigmas
    anchored = config.adapt.ocv_anchor and not states.isdisjoint(config.adapt.parameters)
    by_slope = spec.moments is Moments.JACOBIAN or model.slope_error or anchored
    used = {
        "slope_v": corrects and (by_slope or config.pack.bar_delta),
        "slope_error": corrects and model.slope_error,
        "model_error_v": "error" in states or has_noise_gain or checks_wake or has_margin,
        "error_state_gain": "error" in states and has_error,
        "error_noise_gain": corrects and has_error,
        "resistance_sigma": "resistance" in states,
    } | dict.fromkeys(["rc_noise_v", "voltage_noise_v", "hysteresis_sigma"], corrects)
    for number in range(1, model.rc_pairs + 1):
        learnt = f"tau{number}" in states
        used[f"rc{number}_start_v"] = corrects
        used[f"rc{number}_decay"], used[f"tau{number}_s"] = not learnt, learnt
        used[f"rc{number}_rate_per_s"] = learnt or firmware.timing or config.power.limits
    return {name for name, is_used in used.items() if not is_used}
