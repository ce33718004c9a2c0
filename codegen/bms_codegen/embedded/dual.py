"""The parameter half of a dual filter, and the total derivative of the states by it."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance import Covariance
from bms_codegen.embedded.model import StateVector, Transition
from bms_codegen.program.builder import Root
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Place
from bms_core.estimator.discrete import MAX_SENSITIVITY_SIGMAS


class Learner:
    def __init__(self, c: Context, x: StateVector, covariance: Covariance) -> None:
        self._c, self._x, self.covariance = c, x, covariance
        self._states = c.model.states[: c.model.split]
        self.sensitivities = {
            (i, j): c.b.real_field(
                f"{state.name}_per_{name}",
                Place.STATE,
                x.per_cell,
                -state.max_sensitivity,
                state.max_sensitivity,
                "total derivative",
                room=3.1 * state.max_sensitivity,
                remainder=True,
            )
            for i, state in enumerate(self._states)
            for j, name in enumerate(covariance.names)
        }
        limit = c.model.cell.tuning.innovation_limit_sigmas * 1.001
        self._surprise = c.scratch("surprise", x.per_cell, -limit, limit, "sigmas")
        reach = MAX_SENSITIVITY_SIGMAS * 1.001
        self._weights = [
            c.scratch(f"voltage_per_{name}", x.per_cell, -reach, reach, "sigmas")
            for name in covariance.names
        ]

    def propagate(self, step: Transition) -> None:
        b, split = self._c.b, len(self._states)
        b.stage("propagate_sensitivities", "dx/dp = F dx/dp + df/dp.")
        old = {place: b.load(field) for place, field in self.sensitivities.items()}
        for (i, j), field in self.sensitivities.items():
            change = sum((step.couplings.get((i, k), ZERO) * old[k, j] for k in range(split)), ZERO)
            b.add(field, f"prior_{field.name}", change + step.couplings.get((i, split + j), ZERO))
        b.stage("propagate_parameters", "The parameters drift.")
        self.covariance.propagate({}, [step.noise[split + j] for j in range(self.covariance.size)])

    def observe(
        self, weights: dict[str, Expr], sigma: Root, gains: list[Expr], surprise: Expr
    ) -> None:
        """Follow the states' correction, and leave the measurement for `correct`."""
        b = self._c.b
        b.store(self._surprise, surprise)
        for j, name in enumerate(self.covariance.names):
            b.stage(f"observe_{name}", f"The voltage's total derivative by {name}.")
            total = weights.get(name, ZERO)
            for i, state in enumerate(self._states):
                total += weights.get(state.name, ZERO) * b.load(self.sensitivities[i, j])
            total = b.precise(f"volts_per_{name}", total, self._c.limit_v)
            weight = sigma.divide(f"voltage_per_{name}", total, MAX_SENSITIVITY_SIGMAS, clips=True)
            b.store(self._weights[j], weight)
            for i, gain in enumerate(gains):
                field = self.sensitivities[i, j]
                b.add(field, f"new_{field.name}", -gain * weight)

    def correct(self) -> None:
        b, x = self._c.b, self._x
        weights = [b.load(field) for field in self._weights]
        sigma, gains = self.covariance.correct("parameter_", weights, Expr.of(1), 0.5)
        b.stage("move_parameters", "Correct the parameters, and the states that rest on them.")
        surprise = sigma.divide(
            "surprise", b.load(self._surprise), b.load(self._surprise).peak, True
        )
        follow = [ZERO] * len(self._states)
        for j, (name, gain) in enumerate(zip(self.covariance.names, gains, strict=True)):
            before, field = x[name], x.fields[name]
            limits = self._c.model.states[len(self._states) + j]
            moved = b.clamp(
                f"{name}_moved", gain * surprise, limits.low - before, limits.high - before
            )
            b.add(field, f"new_{name}", gain * surprise)
            for i in range(len(follow)):
                follow[i] += b.load(self.sensitivities[i, j]) * moved
        for state, change in zip(self._states, follow, strict=True):
            b.add(x.fields[state.name], f"new_{state.name}", change)

    def soc_variance(self) -> Expr:
        row = [self._c.b.load(self.sensitivities[0, j]) for j in range(self.covariance.size)]
        return self.covariance.quadratic("soc_", row)
