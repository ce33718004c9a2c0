"""Large packs: the mean cell's samples, and one state per cell for its difference from it."""

from dataclasses import replace

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import square_root
from bms_codegen.embedded.model import CellModel
from bms_codegen.embedded.sensors import Reading, SensorChecks
from bms_codegen.embedded.tables import TEMPERATURE_RANGE_MDEGC
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Call, Field, Op, Place
from bms_core.estimator.guards import (
    DELTA_NOISE_PER_SQRT_H,
    DELTA_NOISE_V,
    DELTA_RESISTANCE_SPREAD,
    DELTA_START_SIGMA,
)
from bms_core.estimator.status import VOLTAGE_FAULTS, Status


class BarDelta:
    def __init__(self, c: Context, sensors: SensorChecks) -> None:
        self._c, self._sensors, b, cell = c, sensors, c.b, sensors.reading
        # Each range leaves room for the rounding of a sum over cells.
        volts = cell.voltage.low * 1.001e-6, cell.voltage.high * 1.001e-6
        degrees = [limit * 1.001e-3 for limit in TEMPERATURE_RANGE_MDEGC]
        current, self._bleed = sensors.pack_current, None
        if sensors.peak_bleed_a:
            peak_a = c.guards.current_range_ua / 1e6 + 1.001 * sensors.peak_bleed_a
            current = c.scratch("mean_current", False, -peak_a, peak_a, "A")
            self._bleed = c.scratch("mean_bleed", False, 0, 1.001 * sensors.peak_bleed_a, "A")
        self.reading = Reading(
            c,
            False,
            current,
            c.scratch("mean_voltage", False, *volts, "V"),
            c.scratch("mean_temperature", False, degrees[0], degrees[1], "degC"),
            cell.usable and c.condition("any_usable", False, "some cell's voltage has no fault"),
            cell.faults,
        )
        self._usable = b.field("usable_cells", Place.SCRATCH, False, (0, 1), "1 if there is any")
        one_cell_v = cell.voltage.low * 1e-6, cell.voltage.high * 1e-6  # it goes into such a sum
        self._last_mean = b.real_field(
            "last_mean_voltage", Place.STATE, False, *one_cell_v, "V; stands in for a faulty cell"
        )
        self._turn = b.field(
            "turn", Place.STATE, False, (0, c.config.cells - 1), "the cell to correct next"
        )
        self._soc = b.real_field(
            "soc_difference", Place.STATE, True, -1, 1, "", room=3.1, remainder=True
        )
        self._sigma = b.real_field("difference_sigma", Place.STATE, True, 0, DELTA_START_SIGMA, "")
        self._voltage = b.real_field(
            "voltage_difference", Place.STATE, True, -c.model.limit_v, c.model.limit_v, "V"
        )

    def clear_means(self) -> None:
        sums = self.reading.voltage, self.reading.temperature, self._usable, self._bleed
        self._c.zero([field for field in sums if field])

    def gather(self, starting: bool) -> None:
        b, cell, share = self._c.b, self._sensors.reading, 1 / self._c.config.cells
        voltage_v = cell.voltage_v
        if not starting:
            voltage_v = b.select("voltage", cell.is_usable, voltage_v, b.load(self._last_mean), "V")
            b.write(self._c.output("status"), b.read(b.status()))
        b.gather(self.reading.voltage, Op.ADD, voltage_v * share)
        b.gather(self.reading.temperature, Op.ADD, cell.temperature_c * share)
        b.gather(self._usable, Op.MAX, 1, when=cell.is_usable)
        if self._bleed:
            bleed_a = b.maximum(
                "bleed", cell.current_a - b.load(self._sensors.pack_current), 0, "A"
            )
            b.gather(self._bleed, Op.ADD, bleed_a * share)

    def take_means(self) -> None:
        b = self._c.b
        b.store(self._last_mean, self.reading.voltage_v)
        if self.reading.usable:
            b.write(self.reading.usable, b.less(0, b.load(self._usable)))
        if self._bleed:
            b.store(self.reading.current, b.load(self._sensors.pack_current) + b.load(self._bleed))

    def start_cell(self, soc: Expr) -> None:
        """The mean is taken off by `centre_cell`, once it is known."""
        b = self._c.b
        b.store(self._soc, soc)
        b.store(self._sigma, DELTA_START_SIGMA)
        b.store(self._voltage, 0)

    def centre_cell(self, mean_soc: Expr) -> None:
        self._c.b.add(self._soc, "", -mean_soc)

    def start_turns(self) -> None:
        self._c.b.store(self._turn, 0)

    def next_turn(self) -> None:
        b = self._c.b
        turn = b.load(self._turn)
        b.store(self._turn, b.select("", b.less(turn, self._c.config.cells - 1), turn + 1, 0))

    def cell_calls(self, kf: KalmanFilter) -> list[Call]:
        c, b = self._c, self._c.b
        its_turn = c.condition("its_turn", True, "this cell's difference is corrected now")
        with b.routine(
            "resume_cell", "Pick the cell up again, after the mean cell's step.", True
        ) as resume:
            b.write(b.status(), b.read(c.output("status")))
            b.write(its_turn, b.equal(b.cell_index(c.config.cells), b.load(self._turn)))
            if self._bleed:
                extra_a = b.let("extra_bleed", self._sensors.bleed_a() - b.load(self._bleed), "A")
                b.add(self._soc, "", -c.soc_per_a * extra_a)
            if c.config.firmware.timing:
                b.store(self._sigma, DELTA_START_SIGMA, when=b.read(self._sensors.woke))
            if self.reading.faults:
                is_new = b.has_flag(c.output("status"), Status.RESTARTED)
                b.store(self._sigma, DELTA_START_SIGMA, when=is_new)
        with b.routine(
            "correct_difference", "A one-state filter on the voltage's difference.", True
        ) as correct:
            self._correct(kf)
        return [Call(resume), Call(correct, its_turn)]

    def _correct(self, kf: KalmanFilter) -> None:
        c, b, tables, mean = self._c, self._c.b, self._c.tables, self.reading
        b.stage("model_difference", "h of this cell less h of the mean cell, with only SOC apart.")
        temperature_c = self._sensors.temperature_mdegc() * 1e-3
        soc = b.clamp("soc", kf.x["soc"] + b.load(self._soc), 0, 1)
        own = replace(kf.point(), temperature_c=temperature_c, table_soc=soc)
        expected_v = CellModel(c, own, {"soc": soc}).voltage().value
        expected_v -= CellModel(c, kf.point(), {"soc": kf.x["soc"]}).voltage().value
        b.stage("compare_difference", "The innovation: the measured difference less that one.")
        expected_v = b.let("expected", expected_v, "V")
        b.store(self._voltage, expected_v)
        measured_v = b.let("", self._sensors.voltage_uv() - c.middle_uv()) * 1e-6
        innovation_v = b.let("innovation", measured_v - mean.voltage_v - expected_v, "V")
        usable = b.truth(True)
        if mean.usable:
            usable = b.all_of("usable", b.negate(b.has_flag(c.output("status"), VOLTAGE_FAULTS)))
            b.flag(
                Status.VOLTAGE_SPIKE,
                b.all_of("", usable, b.less(c.guards.spike_v, b.magnitude("", innovation_v))),
            )

        b.stage("widen_difference", "The cell has drifted since its last turn.")
        drift = DELTA_NOISE_PER_SQRT_H**2 * c.config.cells * c.config.dt_s / 3600
        sigma = b.load(self._sigma)
        sigma = b.minimum(
            "prior_sigma", square_root(b, "widened", sigma * sigma + drift), DELTA_START_SIGMA
        )
        signal_v = b.select(
            "signal", usable, sigma * tables.look_up("slope_v", soc, temperature_c), 0, "V"
        )
        spread_v = b.let(
            "resistance_noise", DELTA_RESISTANCE_SPREAD * b.load(kf.kept["overpotential"]), "V"
        )
        noise = DELTA_NOISE_V**2 + spread_v * spread_v + signal_v * signal_v / 4
        b.stage("move_difference", "The Kalman update, with the innovation held to three sigma.")
        sqrt_S = b.root("innovation_variance", noise + signal_v * signal_v, DELTA_NOISE_V**2 / 2)
        whitened = sqrt_S.divide("w", signal_v, 1.001, clips=True)
        b.add(
            self._soc,
            "",
            b.let("gain", sigma * whitened)
            * sqrt_S.divide("normalised_innovation", innovation_v, 3.0, clips=True),
        )
        b.stage("narrow_difference", "Its new standard deviation.")
        b.store(self._sigma, sigma * square_root(b, "kept", 1 - whitened * whitened))

    def adjust(self, mean: dict[str, Field | Expr]) -> dict[str, Expr]:
        """The mean cell's results, made this cell's."""
        c, b = self._c, self._c.b
        found = {name: b.load(kept) for name, kept in mean.items()}
        b.write(b.status(), b.read(b.status(per_cell=False)), Op.BIT_OR)
        low_v = -c.tables.middle_v
        predicted_v = found["predicted_voltage_v"] + b.load(self._voltage)
        return found | {
            "soc": b.clamp("soc", found["soc"] + b.load(self._soc), 0, 1),
            "soc_sigma": found["soc_sigma"] + b.load(self._sigma),
            "predicted_voltage_v": b.clamp(
                "predicted", predicted_v, low_v, low_v + c.guards.voltage_range_uv / 1e6, "V"
            ),
        }
