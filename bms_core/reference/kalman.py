"""One step of every filter in the family, and the loop over steps."""

from typing import NamedTuple

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.guards import SPIKE_RAMP
from bms_core.estimator.status import Status
from bms_core.reference.covariance import entry, is_positive, project, propagate, settle
from bms_core.reference.lookup import clip, look_up, look_up_all
from bms_core.reference.model import measurement, optional, transition
from bms_core.reference.packed import OCV, SLOPE, Model, Work
from bms_core.reference.screen import Samples
from bms_core.reference.start import restart, soc_from_voltage
from bms_core.reference.timing import changed_in_sleep, elapse
from bms_core.reference.update import correct, predict_parameters, sigma_point_moments
from bms_core.support.compiled import inlined, kernel, part
from bms_core.support.numeric import Floats

_SPIKE, _RESTARTED = int(Status.VOLTAGE_SPIKE), int(Status.RESTARTED)
_REPAIRED = int(Status.COVARIANCE_REPAIRED)
_STEPS_PER_AUDIT = 32
_RESIDUAL, _OVERPOTENTIAL, ALLOWANCE, _BLIND_STEPS = range(4)


class Memory(NamedTuple):
    """What the filters carry from step to step, by cell."""

    x: Floats
    p: Floats
    spike_check: Floats
    slept: Floats  # 1 from a sleep, or the end of a fault, until the next usable sample


class History(NamedTuple):
    """What they leave after each step, by [step, cell]. `p` may have no rows."""

    x: Floats
    p: Floats
    sigma: Floats  # of every state
    predicted_voltage_v: Floats
    overpotential_v: Floats


@inlined
def _spike_trust(model: Model, check: Floats, residual_v: float, overpotential_v: float) -> float:
    """Distrust a jump in the residual, not its size, so that a wrong SOC cannot lock a cell out.

    A jump that lasts becomes the new normal within seconds. The allowance covers a voltage that
    lags a step in the load.
    """
    moved_v = abs(overpotential_v - check[_OVERPOTENTIAL])
    check[ALLOWANCE] = max(2 * moved_v, check[ALLOWANCE] / 2)
    check[_OVERPOTENTIAL] = overpotential_v
    jump_v, spike_v = residual_v - check[_RESIDUAL], model.guards.spike_v
    trust = 1 - clip((abs(jump_v) - spike_v - check[ALLOWANCE]) / (SPIKE_RAMP * spike_v), 0.0, 1.0)
    check[_RESIDUAL] += (trust + (1 - trust) * model.guards.spike_decay) * jump_v
    return trust


@part
def _anchor(
    model: Model, x: Floats, p: Floats, rest_v: float, trust: float, adapts: bool, work: Work
) -> bool:
    """A weak second measurement of SOC alone, which keeps the states' physical meaning."""
    slope_v = work.ocv[SLOPE]
    innovation_v = slope_v * (look_up(model.inverse_ocv, 0, rest_v, ROOM_TEMPERATURE_C) - x[0])
    for i in range(len(x)):
        work.weights[i] = slope_v * (i == 0)
    variance = project(model, p, 0, model.split, work)
    noise = model.anchor_noise_v**2
    return correct(model, x, p, innovation_v, variance, noise, trust, adapts, work)


@inlined
def _sigmas(model: Model, p: Floats, sigma: Floats) -> None:
    n, m = model.split, len(p)
    for i in range(m):
        variance = entry(model, p, 0 if i < n else n, i, i)
        if i == 0:  # in a dual filter, SOC is also as unsure as the parameters it rests on
            for j in range(n, m):
                for k in range(n, m):
                    variance += p[0, j] * entry(model, p, n, j, k) * p[0, k]
        sigma[i] = np.sqrt(variance)


@kernel
def run_filter(
    model: Model, memory: Memory, samples: Samples, first_step: int, out: History, work: Work
) -> None:
    """Advance `memory` over the samples, and add to their status."""
    n, m = model.split, len(model.low)
    for k in range(len(samples.late_s)):
        for cell in range(len(memory.x)):  # innermost, so that the processor overlaps the cells
            x, p, spike_check = memory.x[cell], memory.p[cell], memory.spike_check[cell]
            current_a = samples.current_a[k, cell] - optional(x, model.current_bias_at)
            voltage_v, temperature_c = samples.voltage_v[k, cell], samples.temperature_c[k, cell]
            trust, late_s, sleep_s = samples.usable[k, cell], samples.late_s[k], samples.sleep_s[k]

            # Each step looks at the variances; this costs more, and finds any other damage.
            if k % _STEPS_PER_AUDIT == 0 and not is_positive(model, p, n, work.root):
                restart(model, x, p, x[0], current_a, temperature_c)
                samples.status[k, cell] |= _REPAIRED
            if late_s != 0 or sleep_s > 0:
                load_a = 0.0 if sleep_s > 0 else current_a
                elapse(model, x, p, late_s, sleep_s, load_a, temperature_c, work)
            if sleep_s > 0:
                memory.slept[cell] = 1
            if memory.slept[cell]:
                memory.slept[cell], spike_check[ALLOWANCE] = 1 - trust, 4 * model.high[1]
                if trust and changed_in_sleep(
                    model, x, p, current_a, voltage_v, temperature_c, work
                ):
                    soc = soc_from_voltage(model, current_a, voltage_v, temperature_c, work)
                    restart(model, x, p, soc, current_a, temperature_c)
                    samples.status[k, cell] |= _RESTARTED

            transition(model, x, current_a, temperature_c, work)
            propagate(model, p, 0, n, work)
            if n < m:
                predict_parameters(model, p, work)

            offset_v, overpotential_v, noise = measurement(model, x, current_a, temperature_c, work)
            look_up_all(model.ocv, x[0], temperature_c, work.ocv)
            work.weights[0] = work.ocv[SLOPE]
            # The slope is only right near the estimate: trust it less while the SOC is unsure.
            noise += (model.slope_error * work.ocv[SLOPE]) ** 2 * entry(model, p, 0, 0, 0)
            if model.sigma_spread:
                ocv_v, variance = sigma_point_moments(model, x, p, temperature_c, work)
            else:
                ocv_v, variance = work.ocv[OCV], project(model, p, 0, n, work)
            predicted_v = clip(ocv_v + offset_v, 0.0, model.guards.voltage_range_uv / 1e6)
            innovation_v = voltage_v - predicted_v

            if model.corrects:
                if model.sensor_faults and trust:
                    trust = _spike_trust(model, spike_check, innovation_v, overpotential_v)
                    samples.status[k, cell] |= _SPIKE * (trust < 0.5)
                if model.sensor_faults and model.timing:
                    if trust >= 0.5 and spike_check[_BLIND_STEPS] >= model.guards.blind_steps:
                        memory.slept[cell] = 1
                    spike_check[_BLIND_STEPS] = (spike_check[_BLIND_STEPS] + 1) * (trust < 0.5)
                adapts = n < m and (first_step + k) % model.every_steps == 0
                sound = correct(model, x, p, innovation_v, variance, noise, trust, adapts, work)
                if sound and model.anchor_noise_v:
                    sound = _anchor(model, x, p, voltage_v + overpotential_v, trust, adapts, work)
            else:
                sound = settle(model, p, 0, n)
            if not sound:
                restart(model, x, p, x[0], current_a, temperature_c)
                samples.status[k, cell] |= _REPAIRED

            _sigmas(model, p, out.sigma[k, cell])
            out.predicted_voltage_v[k, cell] = predicted_v
            out.overpotential_v[k, cell] = overpotential_v
            for i in range(m):
                out.x[k, cell, i] = x[i]
            for i in range(m if len(out.p) else 0):
                for j in range(m):
                    out.p[k, cell, i, j] = p[i, j]
