"""Formats that are not read, each named with what to do."""

import re

from bms_core.logs.formats.can_trace import TRACES_READ
from bms_core.support.files import decode

_AS_TRACE = f"the CAN traces that are read are {TRACES_READ}"
_AS_CSV = "export it as CSV"
# How each starts, what it is, and the advice.
_BINARY = (
    (rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database, as Arbin's .res is", _AS_CSV),
    (rb"SQLite format 3", "an SQLite database", _AS_CSV),
    (rb"TDSm", "a LabVIEW TDMS file", _AS_CSV),
    (rb"\x89HDF", "an HDF5 or netCDF file", "export it as CSV or Parquet"),
    (rb"ARROW1", "a Feather file", "export it as CSV or Parquet"),
    (rb"ULog\x01", "a PX4 ULog", "convert it with ulog2csv"),
    (rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n", "a pcap capture", _AS_TRACE),
    (
        rb"7z\xbc\xaf|Rar!|\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd|(?s:.{257})ustar",
        "an archive",
        "unpack it",
    ),
    (rb"%PDF-", "a PDF document", "copy its table into a CSV file"),
)
_TEXT = (
    (r"^(EC|BT)-LAB SETTING FILE", "BioLogic's settings, with no samples", "give the .mpr or .mpt"),
    (r"^(BU_|NS_) ?:", "a DBC file", "give the trace, and this with --dbc"),
    (r"(?i)kvaser memorator log|^ *chn +identifier +flg", "a Kvaser trace", _AS_TRACE),
    (r"^# Logger type: *(CL|CANLogger)", "a CLX000 trace", _AS_TRACE),
    (r"^\d+\.\d+ \d?[RT](11|29) ", "a CRTD trace", _AS_TRACE),
    (
        r"(?i)^(?=.*(id|identifier)\b).*\b(dlc|data ?bytes)\b",
        "a table of raw CAN frames",
        _AS_TRACE,
    ),
)


def unread_format(head: bytes) -> str | None:
    """What to say of a file that could not be read as a table, if more is known of it."""
    text = decode(head)
    known = [(what, advice) for start, what, advice in _BINARY if re.match(start, head)]
    known += [(what, advice) for mark, what, advice in _TEXT if re.search(mark, text, re.M)]
    return f"is {known[0][0]}, which is not read; {known[0][1]}" if known else None
