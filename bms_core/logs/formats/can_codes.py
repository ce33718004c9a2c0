"""The raw values by which a CAN signal says that it has no measurement."""

import re
from typing import Any

import numpy as np

from bms_core.support.numeric import Floats, Mask

_NO_VALUE = re.compile(
    r"(?i)(?<![a-z])(s?n[/.]?a|snv|err|init)(?![a-z])|error|initial|(?<!de)fault|fail|reserved"
    r"|(in|un|not?[ _-]?)(valid|avail|known|defined|plausible|used|connected|present|ready)"
    r"|no[ _-]?(data|value|signal|sensor)|fehler|ung.{1,2}ltig|nicht"
)
_FEWEST_BITS = 8  # a shorter signal has no code to spare
_FIRST_J1939_CODE = 0xFB / 0x100  # of the scale; errors and "not available" follow


def outside_range(signal: Any, raw: Floats) -> Mask:
    """Of the DBC, by more than the rounding of its limits."""
    low, high = signal.minimum, signal.maximum
    if low is None or high is None or low >= high:
        return np.zeros(len(raw), bool)
    values, step = raw * signal.scale + signal.offset, abs(signal.scale)
    outside: Mask = (values < low - step / 2) | (values > high + step / 2)
    return outside


def not_available(signal: Any, raw: Floats, is_j1939: bool) -> Mask:
    named = [code for code, name in (signal.choices or {}).items() if _NO_VALUE.search(str(name))]
    if signal.is_float:
        return np.isin(raw, named) | ~np.isfinite(raw)
    # Signed or not, codes are patterns of bits.
    codes = 2.0**signal.length
    bits, half = raw % codes, codes / 2
    absent = np.isin(bits, np.mod(named, codes))
    if signal.length < _FEWEST_BITS:
        return absent
    # The end of the scale is a code or a saturated sensor, whatever range the DBC gives.
    absent |= np.isin(bits, [half - 1, half] if signal.is_signed else [codes - 1])
    if is_j1939 and not signal.is_signed and signal.length % 4 == 0:
        absent |= bits >= _FIRST_J1939_CODE * codes
    # Ranges are often too tight, so a value beyond one must also look like a code.
    looks_so = np.isin(bits, [0, half - 1, half, codes - 1])
    looks_so |= np.abs(raw) >= _FIRST_J1939_CODE * (half if signal.is_signed else codes)
    return absent | (looks_so & outside_range(signal, raw))
