"""A log of the API's own integers, made ready for an estimator."""

import numpy as np

from bms_cli.console import note
from bms_cli.estimator_flags import EstimatorFlags
from bms_core.estimator.config import Config
from bms_core.estimator.inputs import C_INPUTS, checked_inputs
from bms_core.logs.api_headings import ALWAYS_READ, PER_CELL
from bms_core.logs.api_log import FAILED_READING, ApiLog
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_CLOCK_TOLERANCE = 0.02


def prepare_steps(
    source: str, counts: dict[str, Floats], estimator: EstimatorFlags
) -> tuple[Config, ApiLog]:
    config = estimator.load(cells := counts["voltage_uV"].shape[1])
    inputs = {}
    for name, (c_name, scale) in C_INPUTS.items():
        if (values := counts.get(c_name)) is not None:
            if c_name in ALWAYS_READ and config.firmware.sensor_faults:
                values = np.where(values == FAILED_READING, np.nan, values)
            by_cell = np.broadcast_to(values / scale, (len(values), cells))
            inputs[name] = by_cell if c_name in PER_CELL else by_cell[:, 0]
    try:
        checked = checked_inputs(config, **inputs)
    except BmsError as error:
        raise BmsError(f"{source}: {error}") from None

    awake_s = np.where(checked.elapsed_s > 0, checked.elapsed_s, config.dt_s)
    awake_s[checked.sleep_s > 0] = config.dt_s
    time_s = np.cumsum(awake_s + checked.sleep_s)
    time_s -= time_s[0]
    if "time_s" in counts:
        counted_s, time_s = time_s[-1], counts["time_s"][:, 0]
        if abs(np.ptp(time_s) - counted_s) > _CLOCK_TOLERANCE * counted_s + 1:
            note(
                f"warning: {source}: each row is one step, and they add up to {counted_s:,.1f} s,"
                f" but time_s spans {np.ptp(time_s):,.1f} s; check --dt, and that no row is missing"
            )
    current_a, voltage_v, temperature_c = map(inputs.pop, list(C_INPUTS)[:3])
    steps = awake_s / config.dt_s
    return config, ApiLog(
        time_s, current_a, voltage_v, temperature_c, source=source, optional=inputs, steps=steps
    )
