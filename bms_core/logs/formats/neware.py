"""Neware's .nda and .ndax files."""

import tempfile
from pathlib import Path

from bms_core.logs.formats.extras import damage_explained, library
from bms_core.logs.options import ReadOptions
from bms_core.logs.table import Table, frame_table

# As in Neware's own exports.
_NEWARE_HEADINGS = {
    "index": "DataPoint",
    "total_time_s": "Total Time(s)",
    "unix_time_s": "Unix Time(s)",
    "step_type": "Step Type",
    "current_mA": "Current(mA)",
    "voltage_V": "Voltage(V)",
    "capacity_mAh": "Capacity(mAh)",
}


def neware_table(source: str, data: bytes, suffix: str, options: ReadOptions) -> Table:
    fastnda = library("fastnda", "neware", source, f"Neware's {suffix}")
    with tempfile.TemporaryDirectory() as folder, damage_explained(source, f"{suffix} file"):
        copy = Path(folder, f"log{suffix}")  # the library goes by the name
        copy.write_bytes(data)
        frame = fastnda.read(copy, cycle_mode="raw")
    frame = frame.rename(_NEWARE_HEADINGS, strict=False)
    return frame_table(source, f"Neware {suffix}", frame, options)
