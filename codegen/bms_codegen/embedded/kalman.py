"""One filter's memory, and its step: any member of the family, for a cell or for the mean cell."""

from dataclasses import dataclass, replace

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance.dense import DenseCovariance
from bms_codegen.embedded.covariance.form import Covariance, Prediction, Scatter
from bms_codegen.embedded.covariance.square_root import SquareRootCovariance
from bms_codegen.embedded.covariance.storage import Row, new_storage
from bms_codegen.embedded.current import CurrentTerms, current_terms
from bms_codegen.embedded.dual import Jacobian, ParameterFilter
from bms_codegen.embedded.interval import Interval, one_step
from bms_codegen.embedded.jets import Calculus, Curves, Jet
from bms_codegen.embedded.linearise import Lineariser, SigmaTerms
from bms_codegen.embedded.model import CellModel, OperatingPoint
from bms_codegen.embedded.sensors import Reading
from bms_codegen.embedded.spikes import SpikeCheck
from bms_codegen.embedded.state_vector import StateVector, covariance_rows
from bms_codegen.embedded.turns import Turns
from bms_codegen.program.expr import ZERO, Expr, Number
from bms_codegen.program.ir import Call, Field, Node, Place
from bms_codegen.program.loops import Loops
from bms_core.cell.tables import ROOM_TEMPERATURE_C

MAX_UNROLLED_STATES = 10  # a larger filter's step runs in loops, which are slower but far smaller


@dataclass(frozen=True)
class Measurement:
    innovation_v: Expr
    H: Jacobian
    by_states: SigmaTerms
    by_parameters: SigmaTerms | None
    R: Expr
    least_noise_v: float


class KalmanFilter:
    def __init__(self, c: Context, reading: Reading) -> None:
        self.c, self.reading, self.per_cell = c, reading, reading.per_cell
        self.x, rows, size = (
            StateVector(c, self.per_cell),
            covariance_rows(c),
            c.model.state_filter_size,
        )
        self.uses_voltage = c.config.filter_spec.uses_voltage
        # Nothing corrects a counter's RC voltages, so only its SOC needs a variance.
        self.covariance = self._new_covariance("", rows[: size if self.uses_voltage else 1])
        self.covariances = [self.covariance]
        self.parameters: ParameterFilter | None = None
        if size < len(rows):
            self.covariances.append(self._new_covariance("parameter_", rows[size:]))
            self.parameters = ParameterFilter(c, self.x, self.covariances[-1])
        self._hot = Loops(c.b, unrolled=self.covariance.size <= MAX_UNROLLED_STATES)
        self.unseen = None
        if c.config.firmware.timing or reading.faults or c.config.checks_restored:
            note = "from a sleep, a restore or a fault: the steps that the voltage may disagree"
            span = 0, c.guards.patience_steps
            self.unseen = c.b.field("unseen", Place.STATE, self.per_cell, span, note)
        self.spikes = None
        if self.unseen and reading.faults and self.uses_voltage:
            self.spikes = SpikeCheck(c, reading, reading.faults, self.unseen)
        self.turns = Turns(c, reading) if c.config.turn_steps > 1 else None
        self.unsettled = c.condition("unsettled", self.per_cell, "a variance has left its band")
        self.broken = c.condition("broken", self.per_cell, "the covariance is not positive")
        self._shared_terms: dict[str, tuple[Field | Expr, Field | Expr]] = {}
        self.kept: dict[str, Field | Expr] = {}  # of the step, for the routines after it

    def _new_covariance(self, name: str, rows: list[Row]) -> Covariance:
        square_root = self.c.config.filter_spec.square_root
        storage = new_storage(self.c.b, name, rows, self.per_cell, square_root)
        if square_root:
            return SquareRootCovariance(storage)
        return DenseCovariance(storage, boosts=self.c.config.filter_spec.lifelong)

    def share_current_terms(self) -> None:
        """In a pack routine: do once what is the same for every cell."""
        c, current = self.c, self.reading.current
        bias = self.x.fields.get("current_bias")
        if self.turns or not self.per_cell or current.per_cell or (bias and bias.per_cell):
            return
        true_current = Jet(self.reading.current_a) - Jet(
            self.x["current_bias"], Expr.of(bool(bias))
        )
        terms = current_terms(c, Calculus(c.b, Curves.DIFFERENTIATE), true_current)
        for name, jet in terms.jets().items():
            as_read = name == "current" and not bias
            member = "true_current" if name == "current" else name
            self._shared_terms[name] = (
                current if as_read else c.b.keep(member, jet.value, "for every cell"),
                c.b.keep(f"{name}_by_bias", jet.linear, "its derivative by the current bias"),
            )

    def point(self, interval: Interval | None = None) -> OperatingPoint:
        """At the present reading and SOC."""
        interval = interval or one_step(self.c.config.filter_dt_s)
        return OperatingPoint(
            self.reading.current_a, self.reading.temperature_c, self.x["soc"], interval
        )

    def step_point(self) -> OperatingPoint:
        """The same within a step, where the pack's routine has shared the current's terms."""
        shared = {name: Jet(*map(self.c.b.load, kept)) for name, kept in self._shared_terms.items()}
        unknown = self.c.b.load(self.reading.faults.unknown_variance if self.reading.faults else 0)
        terms = CurrentTerms(**shared) if shared else None
        return replace(self.point(), shared_terms=terms, unknown_variance=unknown)

    def step_calls(self, settle: Call, turn: Field | None) -> list[Call]:
        """`turn` says when a dual filter's parameters are corrected, if not always."""
        c, learn = self.c, []
        calls = [Call(self._step(), hot=bool(self.turns) or not self.per_cell), settle]
        if self.turns:
            whole = c.procedure("take_turn", "Run the filter on the means.", calls, True)
            return [self.turns.add_sample(self.spikes), Call(whole, self.turns.due)]
        if self.parameters:
            note = "The correction of the dual pair's second filter."
            with c.b.routine("run_parameter_filter", note, self.per_cell) as name:
                self.parameters.correct(self._hot)
                self._check(self._hot, [self.parameters.covariance])
            procedure = c.procedure(
                "learn", "Correct the parameters.", [Call(name), settle], self.per_cell
            )
            learn = [Call(procedure, turn)]
        calls += learn
        if c.model.anchor_noise_v:
            calls += [Call(self._anchor()), settle, *learn]
        return calls

    def note_change(self) -> None:
        """Between turns, sigma and health are worked out again only after this."""
        if self.turns:
            self.c.b.store(self.turns.stale, 1)

    def predict(
        self, at: OperatingPoint, loops: Loops, corrected_next: bool = False
    ) -> OperatingPoint:
        """x = f(x), and P = F P F' + Q. Returns the point at which the tables were read."""
        c, b, x, states = self.c, self.c.b, self.x.values(), self.c.model.states
        b.stage("count_charge", "soc = soc - (1 + capacity) i t / Q.")
        soc_change = CellModel(c, at, x).change(states[0]).value
        charge = Lineariser(c, at, x, lambda model: {"soc": model.change(states[0])})
        counted = not charge.is_curved(self.covariance.names)
        if counted:
            at = replace(at, table_soc=b.add(self.x.fields["soc"], "prior_soc", soc_change))
        else:  # sigma points will move the mean a little further
            at = replace(at, table_soc=b.clamp("table_soc", x["soc"] + soc_change, 0, 1))

        moving = states[: c.model.state_filter_size]
        change = Lineariser(c, at, x, lambda model: {s.name: model.change(s) for s in moving})
        model, changes, Q = CellModel(c, at, x), {}, []
        b.stage("model_states", "f(x) - x = decay (target - x) for each lag, and Q.")
        for state in states:
            changes[state.name] = model.change(state).value
            if state.corrected:
                Q.append(b.let(f"noise_{state.name}", model.process_noise(state)))
        b.stage("linearise_f", "F = df/dx.")
        jacobian = change.jacobian()
        terms = change.sigma_terms("f_", self.covariance)
        b.stage("predict_states", "x = f(x).")
        for state in moving[counted:]:
            offset, target = terms.offsets[state.name], model.lag(state).target.value
            # A lag whose target is within its bounds stays there; the correction then holds it.
            safe = state is not states[0] and not offset and target.peak <= state.high
            total = changes[state.name] + offset
            b.add(
                self.x.fields[state.name],
                f"prior_{state.name}",
                total,
                hold=not (safe and corrected_next and state.corrected),
            )
        if self.parameters:
            self.parameters.predict(loops, change, jacobian, Q[len(moving) :])
        b.stage("size_couplings", "F and Q, in the covariance's coarsest units.")
        self.covariance.predict(loops, self._prediction(jacobian, terms, Q))
        return at

    def _decay(self, name: str, decay: Expr) -> Expr:
        """No state grows or changes sign by itself, though its terms' ranges may not show that."""
        if decay.low > -0.01 and decay.high < 1.01:
            return decay
        return self.c.b.maximum(f"{name}_loss", self.c.b.wide_clamp("", decay, 1), 0)

    def _prediction(self, jacobian: Jacobian, terms: SigmaTerms, Q: list[Expr]) -> Prediction:
        names, size = self.covariance.names, self.covariance.size
        pairs = [(i, j) for i in range(size) for j in range(size)]
        G = {(i, j): jacobian.get((names[i], names[j]), ZERO) for i, j in pairs}
        return Prediction(
            decays=[self._decay(names[i], -G[i, i]) for i in range(size)],
            Q=Q[:size],
            couplings={(i, j): G[i, j] for i, j in pairs if i != j and G[i, j]},
            fitted={(i, j): slope for i, j in pairs if (slope := terms.slopes[names[i]][j])},
            scatter=[Scatter(sign, v[:size]) for sign, v in terms.scatter],
        )

    def _step(self) -> str:
        c, b, tables = self.c, self.c.b, self.c.tables
        note = "Predict the state, then correct it by the voltage."
        with b.routine("run_filter", note, self.per_cell) as name:
            reading = self.turns.means if self.turns else self.reading
            at = replace(self.step_point(), current_a=reading.current_a)
            if c.config.filter_spec.lifelong:
                b.stage("find_soc_sigma", "It sets how far the OCV's slope must hold.")
                at = replace(at, soc_sigma=self.covariance.sigma("last_soc_sigma", 0))
            at = self.predict(at, self._hot, corrected_next=self.uses_voltage)
            b.stage("model_voltage", f"y = h(x), relative to {tables.middle_v:g} V.")
            x = self.x.values()
            model = CellModel(c, at, x)
            voltage_v, slope_v = model.voltage().value, model.ocv_slope_v()
            limit_v = c.model.limit_v
            overpotential_v = b.clamp(
                "held_overpotential", model.overpotential().value, -limit_v, limit_v, "V"
            )
            R = model.measurement_noise(overpotential_v)
            # The OCV's slope holds only near the estimate, so it counts less while SOC is unsure.
            slope_error_v = tables.setting("slope_error", c.model.slope_error, 1e3) * slope_v
            only_soc: list[Number] = [slope_error_v, *[0.0] * (self.covariance.size - 1)]
            R += self.covariance.quadratic_form("slope_error_", only_soc)
            b.stage("linearise_h", "H = dh/dx.")
            voltage = Lineariser(c, at, x, lambda model: {"voltage": model.voltage()})
            H, by_states = voltage.jacobian(), voltage.sigma_terms("h_", self.covariance)
            by_parameters = (
                self.parameters.sigma_terms("h_theta_", voltage) if self.parameters else None
            )

            b.stage("find_innovation", "The measured voltage less the predicted one.")
            top_v = c.guards.voltage_range_uv / 1e6 - tables.middle_v
            voltage_v += by_states.offsets["voltage"]
            predicted_v = b.clamp("predicted", voltage_v, -tables.middle_v, top_v, "V")
            innovation_v = b.let("innovation", reading.voltage_v - predicted_v, "V")
            trust = Expr.of(1)
            if self.turns:
                trust = b.load(self.turns.trust)
            elif self.spikes:
                trust = self.spikes.trust(innovation_v, overpotential_v)
            if "misfit" in x:
                self._follow_misfit(innovation_v + model.errors().value, trust)
            if self.turns:
                self.turns.end_turn(model, predicted_v, overpotential_v)
                self.kept = {"overpotential": self.turns.overpotential}
            else:
                kept = {"predicted": predicted_v, "overpotential": overpotential_v}
                kept |= {"slope": slope_v, "trust": trust}
                self.kept = {key: b.keep(key, value, "of this step") for key, value in kept.items()}
            if self.uses_voltage:
                least_v = tables.span("voltage_noise_v")[0]
                y = Measurement(innovation_v, H, by_states, by_parameters, R, least_v)
                self.correct(y, trust, self._hot)
            else:
                self._check(self._hot, self.covariances)
        return name

    def _follow_misfit(self, misfit_v: Expr, trust: Expr) -> None:
        c, b, name = self.c, self.c.b, "misfit"
        b.stage("follow_misfit", "f has let the mean fade, and this adds the new sample's share.")
        state = c.model.states[c.model.index(name)]
        share = CellModel(c, self.point(), {}).lag(state).decay.value * trust
        misfit_v = b.clamp("sample_misfit", misfit_v, state.low, state.high, "V")
        b.add(self.x.fields[name], "new_misfit", b.let("misfit_share", share) * misfit_v)

    def _anchor(self) -> str:
        c, b = self.c, self.c.b
        note = "A weak second measurement: the SOC that the inverse OCV gives."
        with b.routine("anchor_soc", note, self.per_cell) as name:
            slope_v, noise_v = b.load(self.kept["slope"]), c.model.anchor_noise_v
            rest_v = b.let(
                "rest_voltage", self.reading.voltage_v + b.load(self.kept["overpotential"]), "V"
            )
            implied = c.tables.look_up("soc", rest_v, ROOM_TEMPERATURE_C, "implied_soc")
            innovation_v = b.let(
                "innovation", slope_v * b.let("soc_gap", implied - self.x["soc"]), "V"
            )
            linear = [SigmaTerms.none(["voltage"], each.size) for each in self.covariances]
            H, R = {("voltage", "soc"): slope_v}, Expr.of(noise_v**2)
            measurement = Measurement(innovation_v, H, linear[0], linear[-1], R, noise_v)
            self.correct(measurement, b.load(self.kept["trust"]), self._hot)
        return name

    def correct(self, y: Measurement, trust: Expr, loops: Loops) -> None:
        """Scaling the measurement by its trust is the same as dividing R by trust squared."""
        c, b, names = self.c, self.c.b, self.covariance.names
        b.stage("weigh_measurement", "H, times the trust, in the covariance's units.")
        H = [b.let(f"trusted_h_{name}", trust * y.H.get(("voltage", name), ZERO)) for name in names]
        fitted, R = [trust * slope for slope in y.by_states.slopes["voltage"]], y.R
        for sign, (scatter_v,) in y.by_states.scatter:  # to a linear update, scatter is noise
            trusted_v = b.let("trusted_scatter", trust * scatter_v, "V")
            R += sign * trusted_v * trusted_v
        sqrt_S, gains = self.covariance.correct(loops, "", H, fitted, R, y.least_noise_v**2 / 2)
        b.stage("correct_states", "x = x + K innovation, with the innovation held to its limit.")
        limit = c.model.cell.tuning.innovation_limit_sigmas
        innovation = sqrt_S.divide(
            "normalised_innovation", trust * y.innovation_v, limit, clips=True
        )
        for name, gain in zip(names, gains, strict=True):
            self.x.correct(name, f"posterior_{name}", gain * innovation)
        if self.parameters and y.by_parameters:
            self.parameters.observe(y.H, y.by_parameters, trust, sqrt_S, gains, innovation)
        self._check(loops, self.covariances, sqrt_S.floored)

    def _check(
        self, loops: Loops, covariances: list[Covariance], broken: Node | None = None
    ) -> None:
        b = self.c.b
        broken = broken or b.truth(False)
        conditions = [each.storage.needs_settling(loops) for each in covariances]
        b.stage("judge_covariance", "Whether the covariance needs new units, or a repair.")
        self.note_change()
        b.write(self.broken, b.all_of("broken", broken))
        b.write(self.unsettled, b.any_of("", broken, *conditions))

    def sigma(self, name: str) -> Expr:
        """A state's standard deviation. In a dual filter SOC's includes the parameters' share."""
        owner = next(each for each in self.covariances if name in each.names)
        sigma = owner.sigma(f"{name}_sigma", owner.names.index(name))
        if name == "soc" and self.parameters:
            variance = sigma * sigma + self.parameters.soc_variance()
            sigma = self.c.b.root("total_sigma", variance, 0.0).value("total_sigma")
        return sigma
