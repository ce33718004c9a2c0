"""One filter's memory, and its step: any member of the family, for a cell or for the mean cell."""

import numpy as np

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance import Covariance, Member
from bms_codegen.embedded.dense import DenseCovariance
from bms_codegen.embedded.dual import Learner
from bms_codegen.embedded.model import Load, StateVector, Transition, load_of
from bms_codegen.embedded.sensors import Samples
from bms_codegen.embedded.spikes import SpikeCheck
from bms_codegen.embedded.square_root import SquareRootCovariance
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Call, Field, Node, Place
from bms_core.cell.tables import ROOM_TEMPERATURE_C

_SLOW = 2e-5  # of a variance in one step: some 300 counts at the bottom of its band


def _members(c: Context) -> list[Member]:
    model, span, room = c.model, c.tables.span, 1 + c.config.firmware.calibration
    tuning, peak_a = model.cell.tuning, c.guards.current_range_ua / 1e6
    swept = model.hysteresis_per_soc * model.soc_per_discharge_a * peak_a
    lags = {  # least decay, most decay, largest sigma
        "hysteresis": (swept / 100, swept, room * tuning.hysteresis_sigma),
        "error": (model.error_decay, room * model.error_decay, 1.0),
        "resistance": (
            model.resistance_decay,
            room * model.resistance_decay,
            span("resistance_sigma")[1],
        ),
    }
    for pair in range(1, model.rc_pairs + 1):
        low, high = span(f"rc{pair}_decay")
        lags[f"rc{pair}"] = (
            low,
            high * (1 + (model.index(f"tau{pair}") >= 0)),
            span("rc_noise_v")[1],
        )
    noise_v = span("voltage_noise_v")[1] + span("error_noise_gain")[1] * np.median(
        model.error.columns["model_error_v"]
    )
    soc_rate = float(span("soc_noise")[0] * np.median(model.ocv.columns["slope_v"]) / noise_v)
    slow = _SLOW * (1 if c.b.scaled else 5) * (5 if model.square_root else 1)
    members = [
        Member(
            model.states[0], span("soc_noise")[1] ** 2, soc_rate < slow or c.config.filter == "cc"
        )
    ]
    for state in model.states[1:]:
        low, high, sigma = lags.get(state.name, (0.0, 0.0, 0.0))
        members.append(Member(state, state.walk_sigma**2 + 2 * high * sigma**2, low < slow))
    return members


class Filter:
    def __init__(self, c: Context, samples: Samples) -> None:
        self.c, self.samples, self.per_cell = c, samples, samples.per_cell
        model, per_cell = c.model, samples.per_cell
        self.x = StateVector(c, per_cell)
        form = SquareRootCovariance if model.square_root else DenseCovariance
        members = _members(c)
        self.corrects = c.config.filter != "cc"
        # Nothing corrects a counter's RC pairs, so only its SOC needs a variance.
        self.covariance: Covariance = form(
            c.b, members[: model.split if self.corrects else 1], per_cell
        )
        self.learner: Learner | None = None
        if model.split < len(members):
            self.learner = Learner(c, self.x, form(c.b, members[model.split :], per_cell))
        self.blocks = [self.covariance, *([self.learner.covariance] if self.learner else [])]
        self.slept = None
        if c.config.firmware.timing:
            note = "1 from a sleep, or the end of a fault, until the next usable sample"
            self.slept = c.b.field("slept", Place.STATE, per_cell, (0, 1), note)
        self.spikes = (
            SpikeCheck(c, per_cell, self.slept) if samples.usable and self.corrects else None
        )
        self.unsettled = c.condition("unsettled", per_cell, "a variance has left its band")
        self.broken = c.condition("broken", per_cell, "the covariance is not positive")
        self._shared_load: dict[str, Field | Expr] = {}
        self.kept: dict[str, Field | Expr] = {}

    def share_load(self) -> None:
        """In a pack routine: do once what is the same for every cell."""
        if self.per_cell and not self.samples.current.per_cell and "current_bias" not in self.x:
            load = load_of(self.c, self.samples.current_a)
            self._shared_load = {
                name: self.c.b.keep(name.removesuffix("_a"), value, "the same for every cell")
                for name, value in vars(load).items()
                if name != "current_a"
            } | {"current_a": self.samples.current}

    def load(self) -> Load:
        if self._shared_load:
            return Load(**{name: self.c.b.load(kept) for name, kept in self._shared_load.items()})
        return load_of(self.c, self.samples.current_a - self.x["current_bias"])

    def propagate(self, step: Transition) -> None:
        size = self.covariance.size
        self.c.b.stage("propagate_soc", "P = F P F' + Q: the process noise, and the row of SOC.")
        inner = {place: g for place, g in step.couplings.items() if max(place) < size and g}
        self.covariance.propagate(inner, [step.noise[i] for i in range(size)])
        if self.learner:
            self.learner.propagate(step)

    def check(self, blocks: list[Covariance], broken: Node | None = None) -> None:
        b = self.c.b
        b.stage("check_covariance", "See whether the covariance needs a new scaling, or repair.")
        broken = broken or b.truth(False)
        conditions = [condition for block in blocks for condition in block.unsettled()]
        b.write(self.broken, b.all_of("broken", broken))
        b.write(self.unsettled, b.any_of("", broken, *conditions))

    def step_calls(self, settle: Call, turn: Field | None) -> list[Call]:
        """`turn` says when a dual filter's parameters are corrected, if not always."""
        c, learn = self.c, []
        calls = [Call(self._step()), settle]
        if self.learner:
            with c.b.routine(
                "correct_parameters", "The second filter of the dual pair.", self.per_cell
            ) as name:
                self.learner.correct()
                self.check([self.learner.covariance])
            learn = [
                Call(
                    c.procedure(
                        "learn", "Correct the parameters.", [Call(name), settle], self.per_cell
                    ),
                    turn,
                )
            ]
        calls += learn
        if c.model.anchor_noise_v:
            calls += [Call(self._anchor()), settle, *learn]
        return calls

    def _step(self) -> str:
        c, b, x, tables = self.c, self.c.b, self.x, self.c.tables
        with b.routine(
            "run_filter", "Predict the state, then correct it by the voltage.", self.per_cell
        ) as name:
            b.stage("take_load", "What follows from the current.")
            load, temperature_c = self.load(), self.samples.temperature_c
            self.propagate(x.advance(load, temperature_c))
            offset_v, overpotential_v, weights, noise = x.measure(load, temperature_c)
            b.stage("look_up_ocv", "The open-circuit voltage, and its slope.")
            ocv_v, slope_v = (
                tables.look_up(k, x["soc"], temperature_c) for k in ("ocv_v", "slope_v")
            )
            doubt = tables.setting("slope_error", c.model.slope_error, 1e3) * slope_v
            noise += self.covariance.quadratic(
                "slope_doubt_", [doubt, *[0.0] * (self.covariance.size - 1)]
            )
            weights["soc"], bend_v = slope_v, ZERO
            if c.model.sigma_spread:
                weights["soc"], bend_v = self._sigma_points(ocv_v, temperature_c)

            b.stage(
                "compare_voltage",
                f"The prediction, above {tables.middle_v:g} V, and what it missed by.",
            )
            top_v = c.guards.voltage_range_uv / 1e6 - tables.middle_v
            predicted_v = b.clamp(
                "predicted", ocv_v + bend_v + offset_v, -tables.middle_v, top_v, "V"
            )
            innovation_v = b.let("innovation", self.samples.voltage_v - predicted_v, "V")
            trust = Expr.of(1)
            if self.spikes:
                trust = self.spikes.trust(self.samples.is_usable, innovation_v, overpotential_v)
            kept = {
                "predicted": predicted_v,
                "overpotential": overpotential_v,
                "slope": slope_v,
                "trust": trust,
            }
            self.kept = {key: b.keep(key, value, "of this step") for key, value in kept.items()}
            if not self.corrects:
                for state in x.fields.values():
                    b.add(state, "", 0)
                self.check(self.blocks)
                return name
            if bend_v:
                # The sigma points' scatter about their line is noise, to a linear update.
                weight = c.model.sigma_spread**2 - 1 + c.model.centre_weight_extra
                scatter_v = b.let("scatter", trust * (bend_v * max(weight, 0) ** 0.5), "V")
                noise += scatter_v * scatter_v
            self._update(weights, innovation_v, noise, tables.span("voltage_noise_v")[0], trust)
        return name

    def _sigma_points(self, centre_v: Expr, temperature_c: Expr) -> tuple[Expr, Expr]:
        """The slope of the line through the sigma points, and their mean above the centre.

        With SOC first in a triangular factor only two points move it, and all else is linear.
        """
        c, b, spread = self.c, self.c.b, self.c.model.sigma_spread
        b.stage("place_sigma_points", "The two sigma points that move SOC.")
        root = self.covariance.root("soc_sigma", 0)
        reach = b.let("sigma_reach", root.value("soc_sigma") * spread)
        ends_v = []
        for label, sign in (("upper_", 1), ("lower_", -1)):
            b.stage(f"look_up_{label}point", "The open-circuit voltage at one of them.")
            soc = b.clamp(f"{label}soc", self.x["soc"] + sign * reach, 0, 1)
            ends_v.append(c.tables.look_up("ocv_v", soc, temperature_c, label))
        b.stage("fit_sigma_points", "The line through the sigma points.")
        ocv = c.model.ocv
        steepest_v = 2.02 * float((np.diff(ocv.columns["ocv_v"]) / np.diff(ocv.soc)).max())
        rise_v = b.let("sigma_rise", ends_v[0] - ends_v[1], "V")
        slope_v = root.divide(
            "sigma_slope",
            rise_v / (2 * spread),
            steepest_v / (2 - c.config.firmware.calibration),
            True,
        )
        bend_v = b.let("sigma_bend", ends_v[0] + ends_v[1] - 2 * centre_v, "V")
        return slope_v, b.let("mean_shift", bend_v / (2 * spread**2), "V")

    def _anchor(self) -> str:
        c, b = self.c, self.c.b
        note = "A weak second measurement: the SOC that the inverse OCV gives."
        with b.routine("anchor_soc", note, self.per_cell) as name:
            slope_v, noise_v = b.load(self.kept["slope"]), c.model.anchor_noise_v
            rest_v = b.let(
                "rest_voltage", self.samples.voltage_v + b.load(self.kept["overpotential"]), "V"
            )
            implied = c.tables.look_up("soc", rest_v, ROOM_TEMPERATURE_C, "implied_")
            innovation_v = b.let(
                "innovation", slope_v * b.let("soc_gap", implied - self.x["soc"]), "V"
            )
            self._update(
                {"soc": slope_v},
                innovation_v,
                Expr.of(noise_v**2),
                noise_v,
                b.load(self.kept["trust"]),
            )
        return name

    def _update(
        self,
        weights: dict[str, Expr],
        innovation_v: Expr,
        noise: Expr,
        least_noise_v: float,
        trust: Expr,
    ) -> None:
        c, b, names = self.c, self.c.b, self.covariance.names
        b.stage("weigh_measurement", "The voltage's derivatives, in the covariance's units.")
        weights = {
            name: b.let(f"trusted_{name}", trust * h)
            for name, h in weights.items()
            if name in self.x
        }
        inner = [weights.get(name, ZERO) for name in names]
        sigma, gains = self.covariance.correct("", inner, noise, least_noise_v**2 / 2)
        b.stage("correct_states", "Move each state by its gain times the surprise, in sigmas.")
        limit = c.model.cell.tuning.innovation_limit_sigmas
        surprise = sigma.divide("surprise", trust * innovation_v, limit, clips=True)
        for name, gain in zip(names, gains, strict=True):
            b.add(self.x.fields[name], f"new_{name}", gain * surprise)
        if self.learner:
            self.learner.observe(weights, sigma, gains, surprise)
        self.check(self.blocks, sigma.floored)

    def sigma(self, name: str) -> Expr:
        """A state's standard deviation. In a dual filter SOC's includes the parameters' share."""
        b, block = self.c.b, next(block for block in self.blocks if name in block.names)
        sigma = block.root(f"{name}_sigma", block.names.index(name)).value(f"{name}_sigma")
        if name == "soc" and self.learner:
            sigma = b.root("total_sigma", sigma * sigma + self.learner.soc_variance(), 0.0).value(
                "total_sigma"
            )
        return sigma
