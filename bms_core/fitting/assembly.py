"""Turning solved tables into a cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bms_core.cell.schema import Limits
from bms_core.cell.tables import hat_weights
from bms_core.fitting.circuit import Dynamics, TableLayout
from bms_core.logs.trials import Record
from bms_core.support.numeric import Floats, rounded


def _section(layout: TableLayout, soc: Floats) -> dict[str, Any]:
    return {
        "soc": rounded(soc, 6),
        "temperature_c": layout.temperature_c.tolist(),
    }


def model_sections(
    layout: TableLayout, dynamics: Dynamics, values: Floats, error_v: Floats
) -> dict[str, Any]:
    """The keys of a cell file that the fit determines."""

    def table(name: str) -> Any:
        return rounded(layout.table(values, name))

    ocv_v = np.cumsum(layout.table(values, "ocv"), axis=1)
    ocv_v = (
        ocv_v + layout.table(values, "offset") @ hat_weights(layout.ocv_soc, layout.offset_soc).T
    )
    # On a plateau the offset can make the OCV fall, so average its two monotonic envelopes.
    rising_v = np.maximum.accumulate(ocv_v, axis=1)
    falling_v = np.minimum.accumulate(ocv_v[:, ::-1], axis=1)[:, ::-1]
    axes = _section(layout, layout.soc)
    sections = {
        "ocv": _section(layout, layout.ocv_soc)
        | {"voltage_v": rounded(((rising_v + falling_v) / 2), 5)},
        "impedance": axes
        | {f"{name}_ohm": table(name) for name in ("r0", "r0_charge", "r_kinetic")}
        | {
            "kinetic_current_a": dynamics.kinetic_current_a,
            "rc": [
                {"r_ohm": table(name), "tau_s": tau_s}
                for name, tau_s in zip(layout.pairs, dynamics.tau_s, strict=True)
            ],
        },
        "model_error": axes | {"voltage_v": rounded(error_v, 3)},
    }
    if layout.hysteresis:
        sections["hysteresis"] = axes | {
            "voltage_v": table("hysteresis"),
            "rate_per_soc": dynamics.hysteresis_rate_per_soc,
            "gap_limit": dynamics.hysteresis_gap_limit,
        }
    return sections


def limits_seen(records: Sequence[Record], capacity_ah: float) -> Limits:
    """The extremes of the tests, which stand in for a datasheet's limits."""
    voltage_v = np.concatenate([record.voltage_v for record in records])
    current_a = np.concatenate([record.current_a for record in records])
    return Limits(
        min_voltage_v=rounded(max(voltage_v.min(), 0), 3),
        max_voltage_v=rounded(voltage_v.max(), 3),
        max_discharge_a=rounded(max(current_a.max(), capacity_ah), 3),
        max_charge_a=rounded(max(-current_a.min(), capacity_ah / 2), 3),
    )
