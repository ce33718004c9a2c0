"""Bounded least squares for the tables, with priors that also fill what the data leaves empty."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.fit.anchoring import RestCurve
from bms_core.fit.circuit import Layout
from bms_core.fit.samples import Normal
from bms_core.numeric import Floats

_ACTIVATION_K = 3500.0
_KELVIN = 273.15
_MAX_OFFSET_V = 1.0
_MIN_SLOPE_V = 0.005
_VOLT_SCALE = 0.02
# Weights of the priors, against a drive whose residuals are as large as its noise.
SOC_SMOOTH = 0.03
TEMPERATURE_SMOOTH = 0.03
TEMPERATURE_FLAT = 0.03
CHARGE_TIE = 0.05
OCV_SMOOTH = 0.03
OFFSET_SMOOTH = 0.1
OFFSET_FLAT = 0.1
HYSTERESIS_SMOOTH = 0.1
_RIDGE = 1e-3


def arrhenius(temperature_c: Floats) -> Floats:
    """Resistance relative to room temperature, for a typical lithium-ion cell."""
    inverse_k = 1 / (temperature_c + _KELVIN) - 1 / (ROOM_TEMPERATURE_C + _KELVIN)
    return np.asarray(np.exp(_ACTIVATION_K * inverse_k))


@dataclass(frozen=True, eq=False)
class Prior:
    """Normal equations of the priors, and the least that each unknown may be."""

    gram: Floats
    moment: Floats
    lower: Floats


def _roughness(shape: tuple[int, int], soc: float, bend: float, tilt: float) -> Floats:
    """Rows that penalise change over SOC, and curvature and change over temperature."""
    rows, columns = (np.eye(size) for size in shape)
    fine = np.sqrt(max(shape[1] - 1, 1) / 10)  # the same penalty for a curve on any grid
    return np.vstack(
        [
            soc * fine * np.kron(rows, np.diff(columns, axis=0)),
            bend / fine * np.kron(np.diff(rows, 2, axis=0), columns),
            tilt / fine * np.kron(np.diff(rows, axis=0), columns),
        ]
    )


def make_prior(layout: Layout, curve: RestCurve, room_ohm: float) -> Prior:
    gram, lower = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
    centre, spans = np.zeros(layout.size), layout.spans

    def penalise(name: str, rows: Floats, scale: Floats | float) -> None:
        rows = np.vstack([rows, _RIDGE * np.eye(rows.shape[1])]) / scale
        gram[spans[name], spans[name]] += rows.T @ rows

    typical_ohm = np.repeat(room_ohm * arrhenius(layout.temperature_c), len(layout.soc))
    for name in layout.resistances:
        rough = _roughness(layout.shapes[name], SOC_SMOOTH, TEMPERATURE_SMOOTH, TEMPERATURE_FLAT)
        penalise(name, rough, typical_ohm)
        lower[spans[name]] = 0.002 * typical_ohm
    tie = np.kron([[1, -1], [-1, 1]], np.diag((CHARGE_TIE / typical_ohm) ** 2))
    both = slice(spans["r0"].start, spans["r0_charge"].stop)
    gram[both, both] += tie

    # The OCV may depart smoothly from the rough curve, which is extended along its trend.
    rough_v = np.interp(layout.ocv_soc, curve.soc, curve.voltage_v)
    trend_v = np.ptp(curve.voltage_v) / np.ptp(curve.soc)
    rough_v += trend_v * (layout.ocv_soc - layout.ocv_soc.clip(curve.soc[0], curve.soc[-1]))
    centre[spans["ocv"]] = np.diff(rough_v, prepend=0.0)
    penalise("ocv", OCV_SMOOTH * np.eye(len(rough_v))[1:], _VOLT_SCALE)
    lower[spans["ocv"]] = np.append(0.1, _MIN_SLOPE_V * np.diff(layout.ocv_soc))

    shape = layout.shapes["offset"]
    room = np.eye(shape[0])[np.argmin(np.abs(layout.temperature_c - ROOM_TEMPERATURE_C))]
    rough = _roughness(shape, OFFSET_SMOOTH, OFFSET_SMOOTH, OFFSET_FLAT)
    penalise("offset", np.vstack([rough, np.kron(room, np.eye(shape[1]))]), _VOLT_SCALE)
    lower[spans["offset"]] = -_MAX_OFFSET_V
    if layout.hysteresis:
        rough = _roughness(layout.shapes["hysteresis"], *[HYSTERESIS_SMOOTH] * 3)
        penalise("hysteresis", rough, _VOLT_SCALE)
    return Prior(gram, gram @ centre, lower)


def solve(prior: Prior, normals: Iterable[Normal]) -> tuple[Floats, float]:
    """The unknowns, and their cost up to a constant."""
    gram, moment, cost = prior.gram.copy(), prior.moment.copy(), 0.0
    for normal in normals:
        gram[np.ix_(normal.columns, normal.columns)] += normal.gram
        moment[normal.columns] += normal.moment
        cost += normal.square
    scale = 1 / np.sqrt(np.diag(gram))
    root = cholesky(gram * scale * scale[:, None] + 1e-12 * np.eye(len(gram)))
    target = solve_triangular(root, scale * (moment - gram @ prior.lower), trans="T")
    values = prior.lower + scale * nnls(root, target, maxiter=30 * len(gram))[0]
    return values, float(cost + values @ (gram @ values - 2 * moment))
