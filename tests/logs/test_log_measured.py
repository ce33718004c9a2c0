"""Public measurements and cycler exports, against what their own columns say."""

import numpy as np
import pytest
from scipy.io import loadmat

from bms_core.logs.options import ReadOptions
from bms_core.logs.read import log_parts, read_log

# Rows, hours, net Ah drawn by the held current, and whether there is a counter and a temperature.
EXPORTS = {
    "arbin_example.csv": (2142, 1.752, 0.881, True, True),
    "*Channel_11.xlsx": (4526, 334.7, 0.00535, True, False),
    "sample_data_arbin.csv": (13, 0.0753, -0.00038, True, True),
    "sample_data_basytec.txt": (74, 0.0195, -0.00125, True, True),
    "*.bdf.csv": (13086, 34.9, 3.11, False, True),
    "*biologic_CA1.txt": (1397, 0.0388, 0.0324, True, True),
    "*no_header.mpt": (13, 0.0334, 0, False, True),
    "552_Cap_1C.csv": (393, 1.078, 2.69, True, True),
    "maccor_three.txt": (4009, 90.79, -0.148, True, False),
    "maccor_two.txt": (213, 3.533, 0, False, False),
    "sample_data_maccor.csv": (15, 0.00363, -0.024, True, True),
    "neware_uio.csv": (9065, 144.04, 0.00298, True, False),
    "nw_regular*.csv": (9295, 27.93, 0.233, True, True),
    "sample_data_novonix.csv": (207, 3.413, -1.707, True, True),
    "*HPPC-25C-2.csv": (13248, 16.38, 1.70, True, False),
    "*65ah-2_0c.csv": (2209, 0.4314, 55.4, True, True),
    "*UDDS_P25.mat": (8326, 2.344, 2.12, True, True),
    "*DYN_20_P25.mat": (37660, 10.46, 2.19, True, False),
    "*C20_25dC.mat": (2453, 54.4, 0.381, True, True),
}


@pytest.mark.parametrize("pattern", EXPORTS)
def test_exports(data, pattern):
    rows, hours, drawn_ah, has_counter, has_temperature = EXPORTS[pattern]
    log = read_log(next(data.rglob(pattern)))
    assert len(log.time_s) == rows
    assert np.ptp(log.time_s) / 3600 == pytest.approx(hours, rel=0.01)
    assert log.current_a[:-1] @ np.diff(log.time_s) / 3600 == pytest.approx(drawn_ah, rel=0.01)
    assert 0.1 < log.voltage_v.max() < 4.8
    assert (log.drawn_ah is not None) == has_counter
    assert (log.temperature_c is not None) == has_temperature


def test_the_counter_carries_the_discharges_that_a_pulse_test_leaves_out(data):
    path = next(data.rglob("*n20degC_5Pulse*"))
    counter_ah = loadmat(path, squeeze_me=True)["meas"]["Ah"].item()
    log = read_log(path)
    assert log.drawn_ah == pytest.approx(counter_ah[0] - counter_ah, abs=1e-4)
    assert any("gaps in time" in note for note in log.notes)


def test_the_scripts_of_an_ocv_test(data):
    path = next(data.rglob("*OCV_P25.mat"))
    assert log_parts(path) == [f"OCVData.script{n}" for n in (1, 2, 3, 4)]
    charge = read_log(path, ReadOptions(struct="OCVData.script3"))
    assert charge.drawn_ah[-1] == pytest.approx(-2.583, abs=0.001)


def test_a_pack_has_six_cells_and_three_sensors(data):
    log = read_log(next(data.rglob("*65ah-1_0c.csv")))
    assert log.cells == 6
    assert np.ptp(log.voltage_v[-1]) == pytest.approx(0.48, abs=0.005)
    assert np.array_equal(log.temperature_c[:, ::2], log.temperature_c[:, 1::2])


def test_a_headerless_export_keeps_its_own_sign_under_plain_names(data):
    names = ["", "time_s", *[""] * 6, "current_a", "voltage_v"]
    log = read_log(next(data.rglob("*HPPC-10C.csv")), ReadOptions(columns=names))
    assert len(log.time_s) == 13360
    assert log.current_a[-1] == 10
