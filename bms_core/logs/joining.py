"""One log from files that follow one another."""

from dataclasses import replace

import numpy as np

from bms_core.logs.log import Log
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats


def joined(first: Log, second: Log) -> Log:
    """The second starts one of its own usual intervals after the first has ended.

    The whole takes the name of the part with more rows.
    """
    if first.cells != second.cells:
        raise BmsError(
            f"{second.source}: has {second.cells} cells, but {first.source} has {first.cells}"
        )
    pause_s = np.median(np.diff(second.time_s)) if len(second.time_s) > 1 else 0.0
    later_s = second.time_s - second.time_s[0] + first.time_s[-1] + pause_s

    def both(name: str) -> Floats | None:
        parts = getattr(first, name), getattr(second, name)
        if (parts[0] is None) != (parts[1] is None):
            lacking = first if parts[0] is None else second
            raise BmsError(f"{lacking.source}: has no {name}, unlike the log that it is joined to")
        return None if parts[0] is None else np.concatenate(parts)

    drawn_ah = None
    if first.drawn_ah is not None and second.drawn_ah is not None:
        drawn_ah = np.append(first.drawn_ah, first.drawn_ah[-1] + second.drawn_ah)
    return replace(
        first,
        time_s=np.append(first.time_s, later_s),
        current_a=np.append(first.current_a, second.current_a),
        voltage_v=np.vstack([first.voltage_v, second.voltage_v]),
        temperature_c=both("temperature_c"),
        true_soc=both("true_soc"),
        drawn_ah=drawn_ah,
        source=(first if len(first.time_s) >= len(second.time_s) else second).source,
        notes=tuple(dict.fromkeys(first.notes + second.notes)),
    )
