"""Regularisation of the tables. It smooths them, and fills the entries that no data reaches.

A weight of 1 counts as much as one drive whose residuals are as large as its noise. The weights
were chosen by the SOC error on held-out drives, and on their sustained loads.
"""

from dataclasses import dataclass

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.fit.circuit import TableLayout
from bms_core.logs.true_soc import RestCurve
from bms_core.support.numeric import Floats

_ACTIVATION_K = 3500.0  # activation energy over the gas constant
_KELVIN = 273.15
_VOLT_SCALE = 0.02
_MAX_OFFSET_V = 1.0
_MIN_SLOPE_V = 0.02
_MIN_RESISTANCE_SHARE = 0.002
_RIDGE = 1e-3
_CHARGE_TIE = 0.05  # pulls R0 on charge and on discharge together
_OCV_WEIGHT = 0.1  # pulls the OCV's shape towards the rough curve's
_KNEE_SOC = (0.15, 0.35)
_PLATEAU_SOC = (0.3, 0.6)
_TOP_SOC = 0.96
_PLATEAU_RESISTANCE_WEIGHT = 5.0
_PLATEAU_STIFFNESS = 10.0
_UNTESTED_STIFFNESS = 10.0


@dataclass(frozen=True)
class _Smoothness:
    """Weights of the penalties on a table's finite differences."""

    soc_slope: float
    temperature_curvature: float
    temperature_slope: float
    knee: float  # scales all three near empty, where the tables change fast


_OHMIC = _Smoothness(0.6, 0.6, 0.1, knee=0.25)
_POLARISATION = _Smoothness(0.6, 0.6, 0.1, knee=0.03)
_OFFSET = _Smoothness(0.2, 0.2, 0.07, knee=0.1)
_HYSTERESIS = _Smoothness(0.1, 0.1, 0.1, knee=1.0)


@dataclass(frozen=True, eq=False)
class Prior:
    """Normal equations of the priors, and each unknown's lower bound."""

    gram: Floats
    moment: Floats
    lower: Floats


def arrhenius(temperature_c: Floats) -> Floats:
    """Resistance relative to room temperature, for a typical lithium-ion cell."""
    inverse_k = 1 / (temperature_c + _KELVIN) - 1 / (ROOM_TEMPERATURE_C + _KELVIN)
    return np.asarray(np.exp(_ACTIVATION_K * inverse_k))


def make_prior(layout: TableLayout, curve: RestCurve, room_ohm: float) -> Prior:
    gram, lower = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
    centre, spans = np.zeros(layout.size), layout.spans

    def penalise(name: str, rows: Floats, scale: Floats | float) -> None:
        rows = np.vstack([rows, _RIDGE * np.eye(rows.shape[1])]) / scale
        gram[spans[name], spans[name]] += rows.T @ rows

    typical_ohm = np.repeat(room_ohm * arrhenius(layout.temperature_c), len(layout.soc))
    # On a plateau the resistance varies with the load, not with the SOC. Left free, the tables
    # would record which load the tests happened to apply where.
    plateau = np.interp(layout.soc[:-1], _PLATEAU_SOC, (0, _PLATEAU_RESISTANCE_WEIGHT))
    for name in layout.resistances:
        smoothness = _OHMIC if name.startswith("r0") else _POLARISATION
        penalise(name, _roughness(layout, name, smoothness, layout.plateau * plateau), typical_ohm)
        lower[spans[name]] = _MIN_RESISTANCE_SHARE * typical_ohm
    both = slice(spans["r0"].start, spans["r0_charge"].stop)
    gram[both, both] += np.kron([[1, -1], [-1, 1]], np.diag((_CHARGE_TIE / typical_ohm) ** 2))

    # The OCV may depart gently from the rough curve, which is extended along its trend.
    rough_v = np.interp(layout.ocv_soc, curve.soc, curve.voltage_v)
    trend_v = np.ptp(curve.voltage_v) / np.ptp(curve.soc)
    rough_v += trend_v * (layout.ocv_soc - layout.ocv_soc.clip(curve.soc[0], curve.soc[-1]))
    centre[spans["ocv"]] = np.diff(rough_v, prepend=0.0)
    stiffness = _PLATEAU_STIFFNESS if layout.plateau else 1.0
    # Just below full the rough curve is less sure: it includes the hysteresis changing sign.
    ocv_weight = _OCV_WEIGHT * np.where(layout.ocv_soc < _TOP_SOC, stiffness, 1.0)
    penalise("ocv", np.diag(ocv_weight)[1:], _VOLT_SCALE)
    lower[spans["ocv"]] = np.append(0.1, _MIN_SLOPE_V * np.diff(layout.ocv_soc))

    height, width = layout.shapes["offset"]
    room = np.eye(height)[np.argmin(np.abs(layout.temperature_c - ROOM_TEMPERATURE_C))]
    rough = _roughness(layout, "offset", _OFFSET, (stiffness - 1) * _OFFSET.soc_slope)
    penalise("offset", np.vstack([rough, np.kron(room, np.eye(width))]), _VOLT_SCALE)
    lower[spans["offset"]] = -_MAX_OFFSET_V
    if layout.hysteresis:
        penalise("hysteresis", _roughness(layout, "hysteresis", _HYSTERESIS), _VOLT_SCALE)
    return Prior(gram, gram @ centre, lower)


def _roughness(
    layout: TableLayout, name: str, weights: _Smoothness, extra_soc_slope: Floats | float = 0.0
) -> Floats:
    """A row for each difference between neighbouring entries that is penalised."""
    height, width = layout.shapes[name]
    rows, columns = np.eye(height), np.eye(width)
    grid_scale = np.sqrt((width - 1) / 10)  # the same penalty for a curve on any grid
    knee = np.interp(np.linspace(0, 1, width), _KNEE_SOC, (weights.knee, 1.0))[:, None]
    soc_weight = np.reshape(weights.soc_slope + extra_soc_slope, (-1, 1))
    over_soc = soc_weight * knee[:-1] * np.diff(columns, axis=0)
    # A trend over a few degrees of self-heating must not be carried into the untested cold.
    untested = layout.temperature_c[1:, None] <= layout.coldest_tested_c
    stiffness = np.where(untested, _UNTESTED_STIFFNESS, 1.0)
    curvature = weights.temperature_curvature / stiffness[:-1] * np.diff(rows, 2, axis=0)
    slope = weights.temperature_slope * stiffness * np.diff(rows, axis=0)
    over_temperature = np.kron(np.vstack([curvature, slope]), knee * columns)
    return np.vstack([grid_scale * np.kron(rows, over_soc), over_temperature / grid_scale])
