"""The whole estimator: which routines `start`, `carry_over` and `step` call, and when."""

from dataclasses import dataclass

from bms_codegen.embedded import start
from bms_codegen.embedded.carried import MAX_CYCLES, SEED_FIELD, Carried
from bms_codegen.embedded.context import Context
from bms_codegen.embedded.delta import BarDelta
from bms_codegen.embedded.gauge import Gauge
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.limits import check_representable
from bms_codegen.embedded.pack import Pack
from bms_codegen.embedded.power import PowerLimits
from bms_codegen.embedded.publish import (
    held_outputs,
    publish_between_turns,
    publish_cell,
    results,
    summarise,
)
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.embedded.soc_range import SocRange
from bms_codegen.embedded.timing import catch_up, count_jitter
from bms_codegen.embedded.wake import after_restore, wake
from bms_codegen.program.expr import Expr
from bms_codegen.program.fixed import FixedBuilder
from bms_codegen.program.floating import FloatBuilder
from bms_codegen.program.ir import Call, Field, Op, Place, Program
from bms_codegen.program.link import link
from bms_codegen.program.loops import Loops
from bms_core.estimator.config import Config
from bms_core.estimator.discrete import DiscreteModel, discretise
from bms_core.estimator.guards import ROOM_TEMPERATURE_MDEGC
from bms_core.estimator.states import HEALTH
from bms_core.estimator.status import Status


@dataclass(frozen=True)
class Embedded:
    model: DiscreteModel
    program: Program
    filter: KalmanFilter  # tells which fields hold the states and the covariance


def build(config: Config) -> Embedded:
    model = discretise(config)
    check_representable(model)
    b = FixedBuilder() if config.arith == "fixed" else FloatBuilder(config.arith == "float32")
    assembly = _Assembly(Context(b, model))
    entries = assembly.entries()
    program = link(b, config.arith, assembly.c.procedures, entries)
    return Embedded(model, program, assembly.filter)


class _Assembly:
    def __init__(self, c: Context) -> None:
        self.c, firmware = c, c.config.firmware
        self.sensors = SensorChecks(c)
        self.delta = BarDelta(c, self.sensors) if c.config.pack.bar_delta else None
        self.filter = kf = KalmanFilter(
            c, self.delta.reading if self.delta else self.sensors.reading
        )
        self.soc_range = SocRange(kf, self.sensors) if c.config.filter_spec.lifelong else None
        self.held = held_outputs(c) if kf.turns else {}
        self.carried = Carried(c) if firmware.saved_state else None
        self.pack, self.gauge = Pack(c, kf), None
        self.cycles = self.carried.pack["cycle_count"] if self.carried else None
        if firmware.display_soc:
            self.cycles = self.cycles or c.b.field(
                "cycle_count", Place.STATE, False, (0, MAX_CYCLES), ""
            )
            self.gauge = Gauge(kf, self.sensors, self.pack, self.cycles)
        self.power = PowerLimits(c, kf, self.sensors) if c.config.power.limits else None
        self.countdown, self.turn = None, None
        if kf.parameters and c.config.adapt.every_steps > 1:
            span = 0, c.config.adapt.every_steps - 1
            self.countdown = c.b.field("steps_to_learning", Place.STATE, False, span, "")
            self.turn = c.condition("learning", False, "the parameters are corrected in this step")
        self.seed = c.scratch("seed_soc", True, 0, 1, "where the cell starts")
        self.filter_seed = (
            c.scratch("mean_seed_soc", False, 0, 1.001, "") if self.delta else self.seed
        )
        self.restart = start.restart(kf, self.filter_seed)
        self.find_soc = start.soc_from_voltage(kf, "find_soc", self.sensors.reading, self.seed)
        self.read_pack = self.sensors.pack_calls(self.carried.restored if self.carried else None)
        with c.b.routine("read_cell", "Take the cell's sample.", True) as name:
            self.sensors.read_cell()
            if (faults := self.sensors.faults) and kf.per_cell and kf.unseen:
                is_new = c.b.has_flag(faults.flags, Status.RESTARTED)
                c.b.store(kf.unseen, 1, when=c.b.any_of("is_new", is_new, faults.is_replaced()))
        self.read_cell = Call(name)

    def entries(self) -> list[str]:
        c = self.c
        clear_pack, clear_cell, finish = self._starting_parts()
        names = [
            c.procedure("start", "Start every cell.", self._start(clear_pack, clear_cell, finish))
        ]
        if self.carried:
            calls = self._carry_over(self.carried, clear_pack, clear_cell, finish)
            names.append(
                c.procedure("carry_over", "Start from what another firmware saved.", calls)
            )
        step = c.procedure("step", "One step of the whole estimator.", self._step())
        c.procedures[step].hot = not self.delta  # its short loops are faster if compiled for speed
        return [*names, step]

    def _starting_parts(self) -> tuple[list[Call], list[Call], list[Call]]:
        c, b, kf = self.c, self.c.b, self.filter
        with b.routine("clear_pack", "Forget all that the pack's state held.", False) as pack:
            b.clear_status()
            c.zero([self.countdown] if self.countdown else [])
            if self.sensors.faults:
                self.sensors.faults.clear_pack()
            if self.power:
                self.power.clear()
            if self.delta:
                self.delta.start_turns()
                self.delta.clear_means()
                b.store(self.filter_seed, 0)
        with b.routine("clear_filter", "A new cell, with true sensors.", kf.per_cell) as states:
            taper_steps = self.soc_range.taper_steps if self.soc_range else None
            b.stage("clear_states", "The state vector, and the counts beside it.")
            c.zero([*kf.x.every_field(), *filter(None, [kf.unseen, taper_steps])])
            if kf.spikes:
                kf.spikes.clear()
            if kf.turns:
                b.stage("clear_turn", "What is kept from turn to turn.")
                kf.turns.clear()
                c.zero(list(self.held.values()))
        with b.routine("clear_sensors", "Nothing has been read yet.", True) as sensors:
            b.clear_status()
            if self.sensors.faults:
                self.sensors.faults.clear_cell()
        if not self.delta:
            return [Call(pack)], [Call(sensors), Call(states)], [self.restart]
        with b.routine("take_first_means", "The mean cell's first sample.", False) as means:
            self.delta.take_means()
        with b.routine("centre_cell", "Take the mean off the cell's SOC.", True) as centre:
            self.delta.centre_cell(kf.x["soc"])
        return (
            [Call(pack), Call(states)],
            [Call(sensors)],
            [Call(means), self.restart, Call(centre)],
        )

    def _seed_cell(self, soc: Expr) -> None:
        b = self.c.b
        b.store(self.seed, soc)
        if self.delta:
            self.delta.start_cell(soc)
            self.delta.gather(starting=True)
            b.gather(self.filter_seed, Op.ADD, soc / self.c.config.cells)

    def _start(
        self, clear_pack: list[Call], clear_cell: list[Call], finish: list[Call]
    ) -> list[Call]:
        c, b = self.c, self.c.b
        given = b.field(SEED_FIELD, Place.ARGUMENT, True, (-(2**31), 2**31 - 1), "negative: none")
        with b.routine("clear_gauge", "Nothing has been shown or counted yet.", False) as gauge:
            c.zero([self.cycles] if self.cycles and not self.carried else [])
            if self.gauge:
                self.gauge.start(lambda name: Expr.of(-(name == "display")))
            if self.carried:
                self.carried.start_pack()
        with b.routine("note_given", "A cell whose SOC is given needs no voltage.", True) as note:
            if faults := self.sensors.faults:
                b.store(faults.started, b.select("", b.less(b.load(given), 0), 0, 1))
        with b.routine(
            "choose_start", "The SOC given; else the voltage's, if it can be read.", True
        ) as choose:
            unread = b.has_flag(b.status(), Status.VOLTAGE_RANGE | Status.SWITCHED_OFF)
            found = b.select("found", unread, 0.5, b.load(self.seed))
            given_ppm = b.clamp("given_ppm", b.load(given), -1, 10**6)
            soc = b.select("soc", b.less(given_ppm, 0), found, b.maximum("", given_ppm, 0) * 1e-6)
            self._seed_cell(soc)
            if self.filter.unseen and self.filter.per_cell:
                b.store(self.filter.unseen, 0)
            if self.carried:
                self.carried.start_cell(soc)
        return [
            *clear_pack,
            Call(gauge),
            *clear_cell,
            Call(note),
            *self.read_pack,
            self.read_cell,
            self.find_soc,
            Call(choose),
            *finish,
        ]

    def _carry_over(
        self, carried: Carried, clear_pack: list[Call], clear_cell: list[Call], finish: list[Call]
    ) -> list[Call]:
        c, b, kf, cell = self.c, self.c.b, self.filter, self.sensors.reading
        share = 1 if kf.per_cell else 1 / c.config.cells
        names = ["soc_sigma", *(name for name in HEALTH if name in kf.x)]
        means = {name: c.scratch(f"carried_{name}", kf.per_cell, -1, 4.1, "") for name in names}
        with b.routine("assume_rest", "There is no sample yet: assume no current.", False) as rest:
            c.zero([self.sensors.pack_current, *(() if kf.per_cell else means.values())])
            b.store(carried.restored, 1)
            if self.gauge:
                self.gauge.start(carried.gauge_ppm)
        with b.routine(
            "take_carried", "The saved SOC and health, at room temperature.", True
        ) as take:
            b.store(cell.temperature, ROOM_TEMPERATURE_MDEGC)
            c.zero([field for field in (cell.voltage, cell.current) if field.per_cell])
            if cell.usable:
                b.write(cell.usable, b.truth(True))
            self._seed_cell(carried.soc())
            for name, field in means.items():
                value = share * (carried.parameter(name) if name in HEALTH else carried.sigma())
                b.store(field, value) if kf.per_cell else b.gather(field, Op.ADD, value)
        with b.routine(
            "apply_carried", "Health is kept, but is as unsure as at first.", kf.per_cell
        ) as apply:
            sigma = b.clamp("sigma", b.load(means.pop("soc_sigma")), 0, 0.5)
            kf.covariance.storage.set_sigmas(Loops(b, unrolled=True), {0: sigma})
            for name, field in means.items():
                b.store(kf.x.fields[name], b.load(field))
        return [*clear_pack, Call(rest), *clear_cell, Call(take), *finish, Call(apply)]

    def _step(self) -> list[Call]:
        c, b, kf, delta = self.c, self.c.b, self.filter, self.delta
        calls = [*self.read_pack, self._begin_step(), self.read_cell]
        if delta:
            with b.routine("gather_means", "This cell's part in the mean cell.", True) as name:
                delta.gather(starting=False)
            calls.append(Call(name))
            with b.routine("take_means", "The mean cell's sample.", False) as name:
                delta.take_means()
            calls.append(Call(name))
        settle = start.settle(kf, self.filter_seed, self.restart)
        if kf.unseen:
            find = self.find_soc
            if delta:
                find = start.soc_from_voltage(kf, "find_mean_soc", kf.reading, self.filter_seed)
            if self.carried and c.config.checks_restored:
                calls.append(after_restore(kf, kf.unseen, self.carried.restored))
            if c.config.firmware.timing:
                calls.append(count_jitter(kf, self.sensors))
                calls.append(catch_up(kf, self.sensors, kf.unseen, settle))
            calls.append(wake(kf, kf.unseen, [find, self.restart]))
        calls += kf.step_calls(settle, self.turn)
        calls += self.soc_range.calls(settle) if self.soc_range else []
        calls += [*self._publish(), *self.pack.calls(), *(self.gauge.calls() if self.gauge else [])]
        with b.routine("finish_step", "What is done once, after the cells.", False) as name:
            kf.x.finish_step(self.pack.cells_per_present())
            if c.has_output("current_offset_a"):
                c.publish("current_offset_a", kf.x["current_bias"])
            if delta:
                delta.next_turn()
            if self.carried:
                b.store(self.carried.restored, 0)
                self.carried.remember_pack(self.gauge.carried_ppm() if self.gauge else {})
        limits = (
            self.power.calls(self.carried.restored if self.carried else None) if self.power else []
        )
        return [*calls, *limits, Call(name)]

    def _begin_step(self) -> Call:
        b = self.c.b
        with b.routine("begin_step", "What is the same for every cell.", False) as name:
            b.stage("share_current", "What follows from the current.")
            self.filter.share_current_terms()
            b.stage("clear_sums", "Empty the sums over cells.")
            if self.countdown and self.turn:
                left = b.load(self.countdown)
                b.write(self.turn, b.equal(left, 0))
                b.store(
                    self.countdown, b.select("", b.read(self.turn), self.countdown.high, left - 1)
                )
            self.pack.clear()
            self.filter.x.begin_step()
            if self.gauge:
                self.gauge.clear()
            if self.delta:
                self.delta.clear_means()
        return Call(name)

    def _publish(self) -> list[Call]:
        c, b, kf, calls = self.c, self.c.b, self.filter, []
        mean: dict[str, Field | Expr] = {}
        if self.delta:
            with b.routine("summarise_mean", "The mean cell's results.", False) as name:
                mean = {
                    key: b.keep(f"mean_{key}_found", value, "")
                    for key, value in results(kf).items()
                }
            calls = [Call(name), *self.delta.cell_calls(kf)]
        if kf.turns:
            calls = [Call(summarise(kf, self.held), kf.turns.stale)]
        with b.routine("publish_cell", "Write the cell's outputs.", True) as name:
            if kf.turns:
                publish_between_turns(kf, self.held)
            else:
                found = self.delta.adjust(mean) if self.delta else results(kf)
                publish_cell(c, kf, self.sensors, found)
            b.stage("finish_cell", "The status, and what a record carries to other firmware.")
            b.write(c.output("status"), b.read(b.status()))
            if self.carried:
                self.carried.remember_cell()
            self.pack.gather()
            kf.x.finish_cell()
            if self.gauge:
                self.gauge.gather()
        return [*calls, Call(name)]
