"""The parameter filter of a dual pair, and D, the states' total derivative by the parameters."""

from collections.abc import Mapping

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance.form import Covariance, Prediction
from bms_codegen.embedded.linearise import Direction, Lineariser, SigmaTerms
from bms_codegen.embedded.maths import square_root
from bms_codegen.embedded.state_vector import StateVector
from bms_codegen.program.builder import Root
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Place
from bms_codegen.program.loops import Loops
from bms_core.estimator.discrete import MAX_SENSITIVITY_SIGMAS

Jacobian = Mapping[tuple[str, str], Expr]


class ParameterFilter:
    """Its measurement is normalised: divided by the root of the state filter's S."""

    def __init__(self, c: Context, x: StateVector, covariance: Covariance) -> None:
        self._c, self._x, self.covariance = c, x, covariance
        self._states = c.model.states[: c.model.state_filter_size]
        self.D = {
            (state.name, parameter): c.b.real_field(
                f"{state.name}_per_{parameter}",
                Place.STATE,
                x.per_cell,
                -state.max_sensitivity,
                state.max_sensitivity,
                "total derivative",
                room=3.1 * state.max_sensitivity,
                remainder=True,
            )
            for state in self._states
            for parameter in covariance.names
        }
        # A sigma-point filter's innovation also has the offset of its points' mean.
        most = 1.001 * MAX_SENSITIVITY_SIGMAS
        reach = 1.001 * c.model.cell.tuning.innovation_limit_sigmas
        peaks = {f"c_{name}": most for name in covariance.names} | {"scatter": most}
        peaks["innovation"] = 2 * reach if c.model.sigma_rule else reach
        self._measurement = {
            name: c.scratch(f"normalised_{name}", x.per_cell, -peak, peak, "sigmas")
            for name, peak in peaks.items()
        }

    def _follow(self, steps: Direction) -> Direction:
        """A step of the parameters moves the states along D."""
        b = self._c.b
        moves = {
            state.name: sum(
                (b.load(self.D[state.name, name]) * step for name, step in steps.items()), ZERO
            )
            for state in self._states
        }
        return steps | {name: b.let(f"{name}_follows", move) for name, move in moves.items()}

    def _total_derivative(
        self, jacobian: Jacobian, terms: SigmaTerms, output: str, parameter: str, bound: float
    ) -> Expr:
        """By the chain rule, and by what the parameters' sigma points add to it."""
        j = self.covariance.names.index(parameter)
        fitted = terms.slopes[output][j]
        total = self.covariance.over_unit(f"{output}_fit_{parameter}", j, fitted, 4 * bound)
        for state in self._states:
            D = self._c.b.load(self.D[state.name, parameter])
            total += jacobian.get((output, state.name), ZERO) * D
        return total + jacobian.get((output, parameter), ZERO)

    def sigma_terms(self, label: str, model: Lineariser) -> SigmaTerms:
        return model.sigma_terms(label, self.covariance, self._follow)

    def predict(self, loops: Loops, change: Lineariser, jacobian: Jacobian, Q: list[Expr]) -> None:
        """`change` and `jacobian` are of f(x) - x."""
        b, terms = self._c.b, self.sigma_terms("f_theta_", change)
        changes = {}
        for state in self._states:
            b.stage(f"find_{state.name}_sensitivity", "(F - I) D + df/dtheta, in one row.")
            for name in self.covariance.names:
                total = self._total_derivative(
                    jacobian, terms, state.name, name, state.max_sensitivity
                )
                changes[state.name, name] = total
        for name in self.covariance.names:
            b.stage(f"predict_{name}_sensitivity", "D = F D + df/dtheta, in one column.")
            for state in self._states:
                field = self.D[state.name, name]
                b.add(field, f"prior_{field.name}", changes[state.name, name])
        b.stage("predict_parameters", "The parameters drift.")
        self.covariance.predict(loops, Prediction([ZERO] * len(Q), Q))

    def observe(
        self,
        H: Jacobian,
        terms: SigmaTerms,
        trust: Expr,
        sqrt_S: Root,
        gains: list[Expr],
        innovation: Expr,
    ) -> None:
        """Follow the states' correction, and keep the normalised measurement for `correct`."""
        b, limit_v = self._c.b, self._c.model.limit_v

        def normalised(name: str, value_v: Expr) -> Expr:
            return sqrt_S.divide(name, trust * value_v, MAX_SENSITIVITY_SIGMAS, clips=True)

        found = {}
        for name in self.covariance.names:
            b.stage(f"observe_{name}", f"C = H D + dh/dtheta, and D = D - K C, for {name}.")
            C = self._total_derivative(H, terms, "voltage", name, limit_v)
            C = found[f"c_{name}"] = normalised(
                f"c_{name}", b.wide_clamp(f"volts_per_{name}", C, limit_v)
            )
            for state, gain in zip(self._states, gains, strict=True):
                field = self.D[state.name, name]
                b.add(field, f"posterior_{field.name}", -gain * C)
        b.stage("observe_curvature", "The parameter filter's own innovation, and its extra noise.")
        variance = sum((sign * v * v for sign, (v,) in terms.scatter), ZERO)
        found["scatter"] = normalised("scatter", square_root(b, "scatter_sigma", variance))
        limit = self._c.model.cell.tuning.innovation_limit_sigmas
        offset = sqrt_S.divide("offset", trust * terms.offsets["voltage"], limit, clips=True)
        found["innovation"] = innovation - offset
        for name, value in found.items():
            b.store(self._measurement[name], value)

    def correct(self, loops: Loops) -> None:
        b, x, names = self._c.b, self._x, self.covariance.names
        C = [b.load(self._measurement[f"c_{name}"]) for name in names]
        innovation, scatter = (b.load(self._measurement[key]) for key in ("innovation", "scatter"))
        R = 1 + scatter * scatter if self._c.model.sigma_rule else Expr.of(1)
        sqrt_S, gains = self.covariance.correct(loops, "parameter_", C, [], R, 0.5)
        b.stage("correct_parameters", "theta = theta + K innovation, within its bounds.")
        innovation = sqrt_S.divide("normalised_innovation", innovation, innovation.peak, clips=True)
        moves = {}
        for parameter, gain in zip(self._c.model.states[len(self._states) :], gains, strict=True):
            name, before = parameter.name, x[parameter.name]
            limits = parameter.low - before, parameter.high - before
            moves[name] = b.clamp(f"{name}_moved", gain * innovation, *limits)
            b.add(x.fields[name], f"posterior_{name}", gain * innovation)
        b.stage("follow_parameters", "The states move with the parameters, along D.")
        for state in self._states:
            change = sum((b.load(self.D[state.name, name]) * moves[name] for name in names), ZERO)
            b.add(x.fields[state.name], f"posterior_{state.name}", change)

    def soc_variance(self) -> Expr:
        """What SOC's variance gains from the parameters': D P D'."""
        row = [self._c.b.load(self.D["soc", name]) for name in self.covariance.names]
        return self.covariance.quadratic_form("soc_", row)
