"""The cell's equations, over the state vector of one filter."""

import math
from dataclasses import dataclass, field

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance import Couplings
from bms_codegen.embedded.maths import decay_over
from bms_codegen.program.expr import ZERO, Expr, Number
from bms_codegen.program.ir import Field, Place


@dataclass(frozen=True)
class Load:
    """All that follows from the current alone, and so can be shared by the cells."""

    current_a: Expr
    charging_a: Expr
    kinetic_a: Expr
    drawn: Expr
    hysteresis_decay: Expr
    hysteresis_target: Expr


def load_of(c: Context, current_a: Expr) -> Load:
    b, model = c.b, c.model
    current_a = b.let("current", current_a, "A")
    charging_a = b.minimum("charging", current_a, 0, "A")
    kinetic_a, knee_a = ZERO, model.kinetic_current_a
    if math.isfinite(knee_a) and current_a:
        ratio = b.let("kinetic_ratio", current_a / knee_a)
        kinetic_a = b.root("kinetic", 1 + ratio * ratio, 0.5).divide(
            "kinetic", current_a, 1.001 * knee_a, True
        )
    per_a = model.soc_per_discharge_a
    drawn = b.let("drawn", per_a * current_a + (model.soc_per_charge_a - per_a) * charging_a, "SOC")
    swept = model.hysteresis_per_soc * per_a * b.size("current_size", current_a, "A")
    target = b.select("hysteresis_target", b.less(current_a, 0), 1, -1)
    return Load(
        current_a, charging_a, kinetic_a, drawn, decay_over(b, "hysteresis_decay", swept), target
    )


@dataclass
class Transition:
    couplings: Couplings = field(default_factory=dict)
    noise: dict[int, Expr] = field(default_factory=dict)


class StateVector:
    def __init__(self, c: Context, per_cell: bool) -> None:
        self.c, self.per_cell = c, per_cell
        self.pairs = range(1, c.model.rc_pairs + 1)
        # This much room fits any correction, and takes a gain times a surprise unshifted.
        reach = 2.01 * 2.0 ** math.ceil(
            math.log2(c.model.cell.tuning.innovation_limit_sigmas * 1.01)
        )
        self.fields: dict[str, Field] = {
            state.name: c.b.real_field(
                state.name,
                Place.STATE,
                per_cell,
                state.low,
                state.high,
                state.unit,
                room=max(
                    3.1 * state.high + 0.75 * reach * state.max_sigma, reach * state.max_sigma
                ),
                remainder=True,
            )
            for state in c.model.states
        }

    def __getitem__(self, name: str) -> Expr:
        """Zero if the state's option is off."""
        return self.c.b.load(self.fields[name]) if name in self.fields else ZERO

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def held_v(self, name: str, value: Number) -> Expr:
        return self.c.b.clamp(name, value, -self.c.limit_v, self.c.limit_v, "V")

    def instant_drop_v(
        self, load: Load, soc: Number, temperature_c: Number, label: str = "", new: bool = False
    ) -> Expr:
        """Not yet computed, so that it joins the sum that it is part of. `new` ignores ageing."""
        r0, extra, kinetic = (
            self.c.tables.look_up(column, soc, temperature_c, label)
            for column in ("r0_ohm", "r0_charge_extra_ohm", "r_kinetic_ohm")
        )
        drop_v = r0 * load.current_a + extra * load.charging_a + kinetic * load.kinetic_a
        if "r0" in self and not new:
            drop_v = self.c.b.let(f"{label}new_drop", drop_v, "V")
            drop_v += drop_v * self["r0"]
        return drop_v

    def settled_v(self, pair: int, current_a: Expr, soc: Expr, temperature_c: Expr) -> Expr:
        """Where a steady current takes an RC pair."""
        return self.held_v(f"rc{pair}_target", self.pair_ohm(pair, soc, temperature_c) * current_a)

    def pair_ohm(self, pair: int, soc: Expr, temperature_c: Expr) -> Expr:
        r_ohm = self.c.tables.look_up(f"r{pair}_ohm", soc, temperature_c)
        return self.c.b.let(f"r{pair}_now", r_ohm + r_ohm * self[f"r{pair}"], "ohm")

    def rc_sum_v(self) -> Expr:
        return sum((self[f"rc{pair}"] for pair in self.pairs), ZERO)

    def relax(
        self, step: Transition, name: str, decay: Expr, target: Number, sigma: Number
    ) -> None:
        """A first-order lag, with the noise that keeps its spread at `sigma`."""
        b, at = self.c.b, self.c.model.index(name)
        gap = b.let(f"{name}_gap", target - self[name], self.c.model.states[at].unit)
        b.add(self.fields[name], f"prior_{name}", decay * gap, hold=False)
        step.couplings[at, at] = -decay
        fading = b.let(f"fading_{name}_{name}", 2 * decay - decay * decay)
        step.noise[at] = b.let(f"{name}_spread", sigma * sigma) * fading

    def hysteresis_sigma(self) -> Expr:
        return self.c.tables.setting(
            "hysteresis_sigma", self.c.model.cell.tuning.hysteresis_sigma, 1.0
        )

    def advance(self, load: Load, temperature_c: Expr) -> Transition:
        c, b, model, tables = self.c, self.c.b, self.c.model, self.c.tables
        step = Transition(noise={i: Expr.of(s.walk_sigma**2) for i, s in enumerate(model.states)})

        def couple(state: str, source: str, value: Number) -> None:
            if source in self:
                step.couplings[model.index(state), model.index(source)] = b.let(
                    f"{state}_by_{source}", value
                )

        b.stage("count_charge", "Count the charge.")
        soc = b.add(self.fields["soc"], "prior_soc", -load.drawn - load.drawn * self["capacity"])
        couple("soc", "capacity", -load.drawn)
        couple("soc", "current_bias", model.soc_per_discharge_a * (1 + self["capacity"]))
        b.stage(
            "look_up_parameters", "Interpolate the tables at that SOC and the cell's temperature."
        )
        for column in model.impedance.columns | model.noise.columns:
            tables.look_up(column, soc, temperature_c)
        noise = tables.look_up("soc_noise", soc, temperature_c)
        step.noise[0] = noise * noise

        b.stage("relax_states", "Move each lag towards where the present current would leave it.")
        for pair in self.pairs:
            name, decay = f"rc{pair}", tables.look_up(f"rc{pair}_decay", soc, temperature_c)
            target_v = self.settled_v(pair, load.current_a, soc, temperature_c)
            if f"tau{pair}" in self:
                leverage = b.let(f"{name}_leverage", decay - decay * decay)
                couple(
                    name, f"tau{pair}", leverage * b.let(f"{name}_gap", target_v - self[name], "V")
                )
                decay = b.clamp(f"{name}_decay_now", decay + leverage * self[f"tau{pair}"], 0, 1)
            new_ohm = tables.look_up(f"r{pair}_ohm", soc, temperature_c)
            couple(
                name,
                f"r{pair}",
                decay * self.held_v(f"{name}_new_target", new_ohm * load.current_a),
            )
            couple(name, "current_bias", -decay * self.pair_ohm(pair, soc, temperature_c))
            self.relax(
                step, name, decay, target_v, tables.look_up("rc_noise_v", soc, temperature_c)
            )
        if "hysteresis" in self:
            self.relax(
                step,
                "hysteresis",
                load.hysteresis_decay,
                load.hysteresis_target,
                self.hysteresis_sigma(),
            )
        if "error" in self:
            self.relax(
                step, "error", tables.setting("error_decay", model.error_decay, 1.0), 0.0, 1.0
            )
        if "resistance" in self:
            decay = c.tables.setting("resistance_decay", model.resistance_decay, 1.0)
            self.relax(
                step,
                "resistance",
                decay,
                0.0,
                tables.look_up("resistance_sigma", soc, temperature_c),
            )
        return step

    def measure(self, load: Load, temperature_c: Expr) -> tuple[Expr, Expr, dict[str, Expr], Expr]:
        """The voltage less the OCV, the overpotential, the derivatives and the noise's variance."""
        b, soc = self.c.b, self["soc"]

        def table(column: str) -> Expr:
            return self.c.tables.look_up(column, soc, temperature_c)

        b.stage(
            "model_voltage", "What the cell adds to its open-circuit voltage, and the derivatives."
        )
        overpotential_v = self.held_v(
            "overpotential", self.instant_drop_v(load, soc, temperature_c) + self.rc_sum_v()
        )
        error_v = table("model_error_v")
        weights = {
            "hysteresis": table("hysteresis_v"),
            "error": b.let("error_size", table("error_state_gain") * error_v, "V"),
            "resistance": -overpotential_v,
            "voltage_bias": Expr.of(1),
        }
        if self.c.model.r0_is_learnt_alone:
            weights["resistance"] = -self.held_v("rc_sum", self.rc_sum_v())
        offset_v = sum((weight * self[name] for name, weight in weights.items()), -overpotential_v)
        weights |= {f"rc{pair}": Expr.of(-1) for pair in self.pairs}
        weights["current_bias"] = b.let(
            "r0_now", table("r0_ohm") + table("r0_ohm") * self["r0"], "ohm"
        )
        if "r0" in self:
            weights["r0"] = -self.held_v(
                "held_new_drop", self.instant_drop_v(load, soc, temperature_c, new=True)
            )
        sensor_v = table("voltage_noise_v")
        misfit_v = b.let("misfit_noise", table("error_noise_gain") * error_v, "V")
        return offset_v, overpotential_v, weights, sensor_v * sensor_v + misfit_v * misfit_v
