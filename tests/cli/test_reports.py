import json
import re

import numpy as np
import pytest

from bms_cli.report.charts import peaks
from bms_codegen import generate
from bms_core import save_cell
from bms_core.logs.write import write_log
from bms_core.support.envelope import Envelope
from c_tools import run
from cells import config_for, drive

NAME = "<img src=x onerror=alert(1)>&<b>.csv"


def figures(page):
    found = re.findall(r'<script type="application/json">(.*?)</script>', page.read_text())
    return [json.loads(text) for text in found]


def verdict(page):
    return re.search(r'<p class="(verdict[^"]*)">(.*?)</p>', page.read_text()).groups()


@pytest.fixture
def bench(tmp_path):
    config = config_for()
    save_cell(config.cell.replace(name="</script><h1>cell"), tmp_path / "cell.toml")
    write_log(
        drive(config, [{"kind": "dst", "c_rate": 3.0, "until_soc": 0.1}], 1.0), tmp_path / NAME
    )
    return tmp_path


def test_a_million_steps_keep_their_peaks_in_a_small_plot():
    values = np.zeros((1_000_000, 1))
    values[123_456], values[987_654] = 7.0, -3.0
    curve = Envelope(len(values), 1)
    for start in range(0, len(values), 7001):
        curve.add(values[start : start + 7001])
    trace = peaks("spikes", curve, 0, 1)
    assert len(trace["y"]) <= 4000
    assert (max(trace["y"]), min(trace["y"])) == (7, -3)
    assert trace["x"][trace["y"].index(7)] == pytest.approx(123_456, abs=500)


@pytest.mark.parametrize(
    ("command", "said", "plots"),
    [
        (["estimate", "--cell", "cell.toml", "-o", "out.csv"], "SOC ends at 10", 5),
        (["evaluate", "--cell", "cell.toml", "--dt", "1"], "life-ekf: RMSE", 2),
        (["sil", "--cell", "cell.toml", "--dt", "1"], "PASS on host", 1),
        (["fit", "--capacity-ah", "3", "-o", "fitted.toml"], "The model is within", 6),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_each_report_leads_with_its_verdict_and_keeps_text_as_text(
    command, said, plots, bench, bms
):
    assert bms(*command, NAME, "--report", "report.html").code == 0
    page = bench / "report.html"
    assert verdict(page)[1].startswith(said)
    assert len(figures(page)) >= plots
    ours = page.read_text().partition("<script>")[0]
    assert "<img" not in ours
    assert "<h1>cell" not in ours
    assert not re.search(r"(src|href)=\"(?!data:)", ours), "it needs no other file"
    assert re.search("[0-9a-f]{64}", ours)


def test_the_estimates_report_plots_what_is_on_as_the_csv_has_it(bench, bms):
    def plots(*flags):
        command = "estimate", NAME, "--cell", "cell.toml", "-o", "out.csv", "--report", "r.html"
        assert bms(*command, *flags).code == 0
        found = figures(bench / "r.html")
        return {plot["layout"]["title"]["text"].split(", ")[0]: plot["data"] for plot in found}

    assert not {"Flags", "Charge limit"} & set(plots())
    log = drive(config_for(), [{"kind": "dst", "c_rate": 3.0, "until_soc": 0.9}], 1.0)
    log.voltage_v[120:180] = 0.0
    write_log(log, bench / NAME)
    limits = "format_version = 1\n[power]\nlimits = true\nhorizons_s = [2.0, 30.0]\n"
    (bench / "limits.toml").write_text(limits)
    found = plots("--config", "limits.toml", "--dt", "1")
    table = np.genfromtxt(bench / "out.csv", delimiter=",", names=True)
    for title, trace, column, scale in [
        ("Displayed SOC", 0, "display_soc", 100),
        ("Health: capacity now", 0, "soh_capacity_1", 100),
        ("Health: resistance when new", 0, "soh_resistance_1", 100),
        ("Discharge limit", 1, "discharge_limit_a_30s", 1),
        ("Charge limit", 0, "charge_limit_a_2s", 1),
    ]:
        assert found[title][trace]["y"] == pytest.approx(scale * table[column], abs=1e-3)
    flag = next(trace for trace in found["Flags"] if trace["name"] == "VOLTAGE_RANGE")
    assert np.flatnonzero(flag["y"]).tolist() == list(range(120, 180))


def test_a_browser_draws_a_failed_run_with_its_mismatch_marked(bench, bms, need):
    need("chromium")
    generate(config_for(), bench / "fw")
    source = bench / "fw/bms.c"
    strike = r"static int calls; \1 + (++calls == 901);"
    text, strikes = re.subn(r"(out->soc_ppm\[index\] = [^;]*);", strike, source.read_text())
    assert strikes == 1
    source.write_text(text)
    assert bms("sil", NAME, "--code", "fw", "--report", "report.html").code == 1
    page = bench / "report.html"
    assert verdict(page)[0] == "verdict bad"
    assert figures(page)[0]["layout"]["shapes"][0]["x0"] == 900

    flags = "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"
    offline = "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={bench / 'profile'}"
    dom = run(
        "chromium",
        *flags,
        *offline,
        "--virtual-time-budget=9000",
        "--dump-dom",
        page.as_uri(),
        timeout=120,
    )
    drawn = dom.partition("<script>")[0]
    assert 'class="js-line"' in drawn
    assert ">first mismatch with the twin<" in drawn
