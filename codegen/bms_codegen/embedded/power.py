"""State of power. Each limit is sought on its turn, and what caps it is looked at in every step."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.power_search import PowerSearch
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Call, Field, Op, Place
from bms_core.estimator import guards
from bms_core.estimator.status import SENSOR_FAULTS

_SIDES = "discharge", "charge"


class PowerLimits:
    def __init__(self, c: Context, kf: KalmanFilter, sensors: SensorChecks) -> None:
        self._c, self._sensors, self._search = c, sensors, PowerSearch(c, kf, sensors)
        b, top_a, top_v = c.b, self._search.top_a, 1.01 * c.guards.voltage_range_uv / 1e6
        self._limits = [(n, side) for n in range(len(c.config.power.horizons_s)) for side in _SIDES]

        def kept(name: str, high: float, note: str) -> list[Field]:
            names = [f"{side}_{name}_{slot}" for slot, side in self._limits]
            return [b.real_field(each, Place.STATE, False, 0, high, note) for each in names]

        self._found = kept("current", top_a, "A, by the model at its last turn")
        self._voltage = kept("voltage", top_v, "V, the cells' mean at that limit")
        self._round_steps, self._turns = c.config.power_turns
        span = -1, self._round_steps - 1
        self._turn = b.field("power_turn", Place.STATE, False, span, "-1 before the first step")
        self._most = {
            s: c.scratch(f"most_{s}", False, 0, top_a, "A, by the sensors") for s in _SIDES
        }
        self._room = {s: c.scratch(f"{s}_room", False, 0, 2, "of a new capacity") for s in _SIDES}
        self._fitted = b.field("any_fitted", Place.SCRATCH, False, (0, 1), "1 if a cell is")

    def clear(self) -> None:
        self._c.zero([*self._found, *self._voltage])
        self._c.b.store(self._turn, -1)

    def calls(self, restored: Field | None) -> list[Call]:
        c, b, search = self._c, self._c.b, self._search
        due = [c.condition(f"{side}_due_{slot}", False, "its turn") for slot, side in self._limits]
        with b.routine("begin_limits", "After a start or a sleep, all are due.", False) as begin:
            last = b.load(self._turn)
            turn = b.select("turn", b.less(last, self._turn.high), last + 1, 0)
            woke = b.read(self._sensors.woke) if c.config.firmware.timing else b.truth(False)
            every = b.any_of("all_due", b.less(last, 0), woke, b.less(0, b.load(restored or 0)))
            for field, own in zip(due, self._turns, strict=True):
                b.write(field, b.any_of("", every, b.equal(turn, own)))
            b.store(self._turn, turn)
            for side, top_a in zip(_SIDES, search.tops_a, strict=True):
                b.store(self._most[side], top_a)
                b.store(self._room[side], 2)
            b.store(self._fitted, 0)
            b.store(search.share, 1)
        calls, find = [Call(begin), Call(self._cap())], search.call()
        for at, (slot, side) in enumerate(self._limits):
            horizon_s = c.config.power.horizons_s[slot]
            which = f"{side} for {horizon_s:g} s"
            with b.routine(f"ask_{side}_{slot}", f"Set up the search: {which}.", False) as ask:
                search.ask(side == "charge", horizon_s, self._most_a(slot, side))
            with b.routine(f"keep_{side}_{slot}", f"Its result: {which}.", False) as keep:
                b.store(self._found[at], b.load(search.found))
                b.store(self._voltage[at], b.load(search.mean_voltage))
            parts = [Call(ask), find, Call(keep)]
            calls.append(Call(c.procedure(f"seek_{side}_{slot}", f"Seek {which}.", parts), due[at]))
        return [*calls, Call(self._publish())]

    def _most_a(self, slot: int, side: str) -> Expr:
        c, b = self._c, self._c.b
        per_soc_a = c.model.cell.capacity_ah * 3600 / c.config.power.horizons_s[slot]
        by_soc_a = b.wide_clamp("", b.load(self._room[side]) * per_soc_a, self._search.top_a)
        most_a = b.minimum("", by_soc_a, b.load(self._most[side]))
        return b.select(f"{side}_cap_{slot}", b.less(0, b.load(self._fitted)), most_a, 0, "A")

    def _cap(self) -> str:
        c, b, search, options = self._c, self._c.b, self._search, self._c.config.power
        note = "The most that this cell's SOC, temperature and measured voltage allow."
        with b.routine("cap_current", note, True) as name:
            b.stage("cap_by_soc", "No more than takes the cell to the SOC limit.")
            soc, fitted = b.let("soc", c.published("soc")), search.is_fitted()
            for side, room in zip(
                _SIDES, (soc - options.min_soc, options.max_soc - soc), strict=True
            ):
                room = b.let(f"{side}_room", room - search.margin_soc())
                if c.has_output("soh_capacity"):
                    room = room * b.let("health", c.published("soh_capacity"))
                b.gather(self._room[side], Op.MIN, room, when=fitted)
            b.stage("cap_by_sensors", "A voltage at its limit closes that direction.")
            at, read_uv, limits = (
                (soc, search.temperature_c()),
                c.input("voltage_uV"),
                c.model.cell.limits,
            )
            low_uv, high_uv = (round(v * 1e6) for v in (limits.min_voltage_v, limits.max_voltage_v))
            closed = (
                b.all_of("at_min", b.less(guards.MISSING_UV, read_uv), b.less(read_uv, low_uv + 1)),
                b.all_of("at_max", b.less(high_uv - 1, read_uv)),
            )
            for side, shut in zip(_SIDES, closed, strict=True):
                most_a = b.select("", shut, 0, c.tables.look_up(f"most_{side}_a", *at))
                b.gather(self._most[side], Op.MIN, most_a, when=fitted)
            b.gather(self._fitted, Op.MAX, 1, when=fitted)
            faulty = b.all_of("", fitted, search.has(SENSOR_FAULTS))
            b.gather(search.share, Op.MIN, guards.BLIND_SHARE, when=faulty)
        return name

    def _publish(self) -> str:
        c, b = self._c, self._c.b
        with b.routine(
            "publish_limits", "What was last found, within the present caps.", False
        ) as name:
            for at, (slot, side) in enumerate(self._limits):
                b.stage(f"publish_{side}_{slot}", "The limit, and the power at it.")
                held_a = b.minimum("", b.load(self._found[at]), self._most_a(slot, side))
                size_a = b.let(f"{side}_limit_{slot}", b.load(self._search.share) * held_a, "A")
                c.publish(f"{side}_limit_a", size_a, slot)
                cell_w = b.let(f"{side}_power_{slot}", size_a * b.load(self._voltage[at]), "W")
                c.publish(f"{side}_power_w", cell_w * c.config.cells, slot)
                if side == "charge":
                    out, back = (
                        b.maximum("", b.load(c.output(f"{s}_limit_a", slot)), 0) for s in _SIDES
                    )
                    allowed = b.clamp(f"allowed_{slot}", c.input("request_uA"), -back, out)
                    b.store(c.output("allowed_current_a", slot), allowed)
        return name
