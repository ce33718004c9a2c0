"""The terms of the cell model that follow from the current alone."""

import math
from dataclasses import dataclass, fields

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.jets import Calculus, Jet
from bms_codegen.embedded.maths import decay_over
from bms_codegen.program.expr import ZERO, Expr, Number


@dataclass(frozen=True)
class CurrentTerms:
    """All that follows from the current alone. Cells that have the same current share it."""

    current: Jet
    charging: Jet  # the current if it is negative, else zero
    kinetic: Jet  # the current, saturating at the kinetic current
    drawn: Jet  # SOC in one step, at the rated capacity
    swept: Jet  # time constants of the hysteresis in one step
    hysteresis_decay: Jet  # in one step, unless it has a gap limit
    moved: Jet  # SOC either way in one step; f and h take it as a constant
    hysteresis_target: Jet

    def jets(self) -> dict[str, Jet]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def along(self, bias_step: Expr) -> "CurrentTerms":
        """From terms whose linear parts are their derivatives by the current bias."""
        return CurrentTerms(
            *(Jet(jet.value, jet.linear * bias_step) for jet in self.jets().values())
        )


def current_terms(c: Context, calculus: Calculus, current: Jet) -> CurrentTerms:
    b, model, curve = c.b, c.model, calculus.curve
    current = calculus.let("current", current, "A")
    knee_a, per_a = model.kinetic_current_a, c.soc_per_a

    def by_direction(name: str, current_a: Expr) -> Expr:
        return b.select(name, b.less(current_a, 0), 1, -1)

    def kinetic_slope(_: Expr) -> Expr:
        share = over_hypot(c, "kinetic_share", 1, current.value, knee_a)
        return share * share * share

    charging = curve(
        "charging",
        current,
        lambda name, i: b.minimum(name, i, 0, "A"),
        lambda _: b.select("is_charging", b.less(current.value, 0), 1, 0),
    )
    kinetic = Jet(ZERO)
    if math.isfinite(knee_a):
        kinetic = curve(
            "kinetic",
            current,
            lambda name, i: over_hypot(c, name, i, i, knee_a),
            kinetic_slope,
        )
    drawn = (current + charging * (model.cell.coulombic_efficiency - 1)) * per_a
    target = curve("hysteresis_target", current, by_direction, lambda _: 0)
    size = curve(
        "current_size", current, lambda name, i: b.magnitude(name, i, "A"), lambda _: -target.value
    )
    # 0 for a current that may be only noise, and 1 from twice that. To f it is a constant.
    quiet_a = model.quiet_current_a
    loudness = (b.clamp("loud_current", size.value, quiet_a, 2 * quiet_a, "A") - quiet_a) / quiet_a
    swept = size * b.clamp("loudness", loudness, 0, 1)
    swept = calculus.let("sweep", swept) * (model.hysteresis_per_soc * per_a)
    decay = decay_jet(c, calculus, "hysteresis_decay", swept)
    drawn = calculus.let("drawn", drawn, "SOC")
    moved = Jet(b.magnitude("moved", drawn.value, "SOC"))
    return CurrentTerms(current, charging, kinetic, drawn, swept, decay, moved, target)


def over_hypot(c: Context, name: str, dividend: Number, x: Expr, knee: float) -> Expr:
    """dividend / sqrt(1 + (x / knee)^2), where the dividend is 1 or x."""
    ratio = c.b.let(name and f"{name}_ratio", x / knee)
    bound = 1.001 * (knee if dividend is x else 1)
    return c.b.root(name or "knee", 1 + ratio * ratio, 0.5).divide(name, dividend, bound, True)


def decay_jet(c: Context, calculus: Calculus, name: str, time_constants: Jet) -> Jet:
    return calculus.curve(
        name, time_constants, lambda named, x: decay_over(c.b, named, x), lambda decay: 1 - decay
    )
