"""The outputs as calibration tools and a CAN bus see them."""

from dataclasses import dataclass

from bms_core.estimator.config import Config
from bms_core.estimator.outputs import Signal, outputs

_DBC_EXTENDED = 1 << 31


@dataclass(frozen=True)
class Message:
    """One output. It has a frame for each cell or horizon, which the index multiplexes."""

    signal: Signal
    identifier: int
    dbc_identifier: int
    names: list[str]  # of the signal in each frame, as in a CSV file

    @property
    def indexed(self) -> bool:
        return self.signal.each != "pack"


def messages(config: Config) -> list[Message]:
    first, flag = config.firmware.can_id or 0, _DBC_EXTENDED * config.firmware.has_29_bit_ids
    return [
        Message(signal, at, at | flag, [name.replace(".", "_") for name in signal.columns(config)])
        for at, signal in enumerate(outputs(config), first)
    ]
