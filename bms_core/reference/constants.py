"""A `DiscreteModel` as the plain arrays and structs that compiled code can take."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, get_type_hints

from bms_core.estimator.discrete import DiscreteModel
from bms_core.support.compiled import records

_Struct = TypeVar("_Struct")


class Settings(NamedTuple):
    """Each is the value of that name in the model, the config, the cell or its tuning."""

    filter_dt_s: float
    turn_steps: int
    capacity_ah: float
    coulombic_efficiency: float
    rc_pairs: int
    limit_v: float
    kinetic_current_a: float
    hysteresis_per_soc: float
    hysteresis_gap_limit: float
    hysteresis_noise_per_soc: float
    quiet_current_a: float
    r0_is_learnt_alone: bool
    hysteresis_sigma: float
    sleep_noise_per_sqrt_day: float
    slope_error: float
    innovation_limit_sigmas: float
    anchor_noise_v: float
    every_steps: int
    uses_voltage: bool
    anchors_at_full: bool
    sensor_faults: bool
    lifelong: bool


class StateConstants:
    """The fields of a `State`, and its decay over one step."""

    role: int
    low: float
    high: float
    sigma: float
    max_sigma: float
    walk_sigma: float
    fade_time_s: float
    fade_soc: float
    walk_per_sqrt_soc: float
    walk_growth: float
    survives_restart: bool
    known_on_waking: bool
    step_decay: float


def per_state(cls: type[_Struct], model: DiscreteModel) -> Sequence[_Struct]:
    """A struct for each state, with those of its fields that `State` has."""
    structs = records(cls, len(model.states))
    for name in get_type_hints(cls):
        for struct, state in zip(structs, model.states, strict=True):
            setattr(struct, name, getattr(state, name, 0))
    return structs


def state_constants(model: DiscreteModel) -> Sequence[StateConstants]:
    states = per_state(StateConstants, model)
    for state in states:
        state.step_decay = -math.expm1(-model.config.filter_dt_s / state.fade_time_s)
    return states


def settings_of(model: DiscreteModel) -> Settings:
    config, cell = model.config, model.cell
    owners = model, config, config.adapt, config.firmware, config.filter_spec, cell, cell.tuning

    def find(name: str) -> Any:
        return next(getattr(owner, name) for owner in owners if hasattr(owner, name))

    return Settings(*(kind(find(name)) for name, kind in get_type_hints(Settings).items()))
