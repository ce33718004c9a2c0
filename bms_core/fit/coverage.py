"""Warnings about what the logs do not show."""

from collections.abc import Iterator, Sequence

import numpy as np

from bms_core.cell.tables import hat_weights
from bms_core.fit.circuit import Layout
from bms_core.fit.samples import Samples

_MARGIN_SOC = 0.18


def coverage_warnings(samples: Sequence[Samples], layout: Layout) -> Iterator[str]:
    yield from _about_logs(samples)
    loaded = [sample for sample in samples if sample.placed.record.kind != "slow"]
    kinds = {sample.placed.record.kind for sample in samples}
    if "slow" not in kinds:
        yield "no slow test: the OCV comes from the other logs alone; add one with --ocv"
    if not loaded:
        yield "no pulse test or drive: the resistances are little more than guesses"
        return
    if "drive" not in kinds:
        yield "no drive cycle: the error table may understate the error under a varying load"
    if all(sample.current_a.min() >= 0 for sample in loaded):
        yield "no log charges the cell at a working rate: charge is taken to mirror discharge"
    soc = np.concatenate([sample.soc for sample in loaded])
    temperature_c = np.concatenate([sample.temperature_c for sample in loaded])
    near = hat_weights(temperature_c, layout.temperature_c) > 0.25
    for axis_c, inside in zip(layout.temperature_c, near.T, strict=True):
        if not inside.any():
            yield f"no load near {axis_c:g} °C: the tables there follow an Arrhenius law"
        elif soc[inside].min() > _MARGIN_SOC or soc[inside].max() < 1 - _MARGIN_SOC:
            span = f"{soc[inside].min():.0%} to {min(soc[inside].max(), 1):.0%}"
            yield f"near {axis_c:g} °C the loads cover SOC {span}; the rest is extrapolated"
    low_c, high_c = temperature_c.min(), temperature_c.max()
    if high_c - low_c < 15:
        yield f"the logs span only {low_c:.0f} to {high_c:.0f} °C; the tables guess the rest"


def _about_logs(samples: Sequence[Samples]) -> Iterator[str]:
    for sample in samples:
        placed, record = sample.placed, sample.placed.record
        if record.trial.log.temperature_c is None:
            yield f"{record.name}: no temperature, so 25 °C is assumed; give temperature_c"
        if record.unbridged_gaps.size and record.kind != "slow":
            yield (
                f"{record.name}: has gaps and no charge counter;"
                " the SOC after each gap is checked against the voltage alone"
            )
        if placed.soc.min() < -0.05 or placed.soc.max() > 1.05:
            yield (
                f"{record.name}: its SOC runs from {placed.soc.min():.0%} to"
                f" {placed.soc.max():.0%}, and only 0 to 100% is used; check the capacity and soc0"
            )
