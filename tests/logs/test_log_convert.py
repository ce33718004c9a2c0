"""Writing logs, and `bms convert`."""

import json

import numpy as np
import pytest

from bms_cli.log_flags import LogFlags
from bms_core.logs.log import Log
from bms_core.logs.read import read_log
from bms_core.logs.write import write_columns, write_log

EXPORT = (
    "Time (min);I (mA);U (V);Ah\n0;0;3,7;0\n1;-600;3,6;-0,01\n2;-600;3,6;-0,02\n3;0;3,7;-0,02\n"
)


@pytest.fixture
def export(tmp_path):
    path = tmp_path / "export.txt"
    path.write_text(EXPORT)
    return path


def test_a_pack_reads_back_to_the_bit(tmp_path):
    random = np.random.default_rng(1)
    voltage_v, temperature_c, soc = random.uniform(size=(3, 50, 11))
    current_a, drawn_ah = random.normal(size=(2, 50))
    log = Log(
        1.9e9 + np.arange(50) / 7, current_a, voltage_v, temperature_c, drawn_ah - drawn_ah[0], soc
    )
    write_log(log, tmp_path / "a.csv", counter=True, cell_temperatures=True)
    again = read_log(tmp_path / "a.csv")
    for name in ("time_s", "current_a", "voltage_v", "temperature_c", "drawn_ah", "true_soc"):
        assert np.array_equal(getattr(again, name), getattr(log, name)), name


def test_the_default_columns_are_the_plain_ones(tmp_path):
    pair = np.array([[20.0, 30.0]])
    write_log(Log(np.zeros(1), -np.zeros(1), pair / 10, pair, np.zeros(1)), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        "time_s,current_a,voltage_1_v,voltage_2_v,temperature_c",
        "0.0,0.0,2.0,3.0,25.0",
    ]


def test_chunks_share_one_header_and_a_failure_leaves_the_old_file(tmp_path):
    def chunks(fail):
        yield {"n": np.arange(2)}
        if fail:
            raise KeyboardInterrupt
        yield {"n": np.array([7])}

    path = tmp_path / "a.csv"
    write_columns(chunks(fail=False), path)
    with pytest.raises(KeyboardInterrupt):
        write_columns(chunks(fail=True), path)
    assert path.read_text() == "n\n0\n1\n7\n"
    assert list(tmp_path.iterdir()) == [path]


def test_convert_writes_the_plain_log_and_says_how(bms, export, tmp_path):
    done = bms("convert", export, "-o", "out.csv", "--temperature-c", "10")
    assert done.code == 0
    assert "sign: charge-positive" in done.out
    assert "'I (mA)' in mA" in done.out
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[0] == "time_s,current_a,voltage_v,temperature_c"
    assert lines[2] == "60.0,0.6,3.6,10.0"


def test_convert_as_json_with_the_counter(bms, export, tmp_path):
    result = json.loads(bms("convert", export, "-o", "out.csv", "--counter", "--json").out)
    assert (result["rows"], result["cells"], result["ranges"]["time_s"]) == (4, 1, [0, 180])
    assert read_log(tmp_path / "out.csv").drawn_ah.tolist() == [0, 0.01, 0.02, 0.02]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["export.txt", "-o", "export.txt"], "also an input"),
        (["absent.txt", "-o", "out.csv"], "absent.txt: cannot read it"),
        ([".", "-o", "out.csv"], "cannot read it"),
        (["export.txt", "-o", "out.csv", "--sign", "up"], "--sign: "),
        (["export.txt", "-o", "out.csv", "--struct", "meas"], "--struct is for a .mat"),
        (["export.txt", "-o", "out.csv", "--time-column", "Tme (min)"], "did you mean time (min)"),
    ],
)
def test_convert_refuses(bms, export, tmp_path, arguments, message):
    done = bms("convert", *arguments)
    assert done.code == 2
    assert message in done.err
    assert export.read_text() == EXPORT
    assert not (tmp_path / "out.csv").exists()


def test_other_commands_hear_the_sign_and_nothing_of_a_plain_log(export, tmp_path, capsys):
    write_log(LogFlags().read(export), tmp_path / "plain.csv")
    assert capsys.readouterr().err.startswith("export.txt: sign: charge-positive")
    LogFlags().read(tmp_path / "plain.csv")
    assert capsys.readouterr().err == ""
