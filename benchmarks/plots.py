"""Draws the manual's plots into docs/images. Needs BMS_DATA."""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from bms_core import Estimator, fit, load_config
from bms_core.evaluation.comparison import evaluate as evaluate_trials
from bms_core.evaluation.disturbances import USUAL_SENSORS, at_worst
from bms_core.evaluation.metrics import counted_soc
from bms_core.fitting.log_list import load_campaign

ROOT, DATA = Path(__file__).parents[1], Path(os.environ["BMS_DATA"])
sys.path.append(str(ROOT / "tests/life"))
OURS, COUNTER, TRUTH = "#1f6fb2", "#d9731a", "#222222"
SENSORS_HIGH = at_worst("sensors-high", USUAL_SENSORS, 1)


def panels(*labels, x_label):
    _, axes = plt.subplots(len(labels), sharex=True, figsize=(8, 4.4), layout="constrained")
    for axis, label in zip(axes, labels, strict=True):
        axis.set_ylabel(label)
        axis.grid(color="#e6e9ec")
        axis.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel(x_label)
    return axes


def save(name, *with_legend):
    for axis in with_legend:
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    plt.savefig(ROOT / f"docs/images/{name}.png", dpi=100)


def day():
    first = load_campaign([ROOT / "examples/panasonic-days.toml"]).trials[:1]
    (run,) = evaluate_trials(load_config(), first, disturbances=[SENSORS_HIGH]).runs
    hours, truth = (run.drive.time_s - run.drive.time_s[0]) / 3600, 100 * run.drive.true_soc
    top, bottom = panels("True SOC, %", "Error, % of SOC", x_label="Hours")
    top.plot(hours, truth, color=TRUTH)
    bottom.plot(hours, 100 * run.soc_error, color=OURS, label="bms")
    bound = 300 * run.soc_sigma
    bottom.fill_between(hours, -bound, bound, color=OURS, alpha=0.15, lw=0, label="its 3σ bound")  # noqa: RUF001
    bottom.plot(hours, 100 * run.counted_soc - truth, color=COUNTER, label="counter")
    bottom.set_ylim(-6, 4)
    save("day", bottom)


def life():
    import measured_life

    cell, drive, _ = measured_life.life(DATA)
    config = SENSORS_HIGH.misinformed(load_config(cell=cell, cells=1, dt_s=measured_life.DT_S))
    shown, _ = SENSORS_HIGH.apply(drive)
    out = Estimator(config).run(shown.current_a, shown.voltage_v, shown.temperature_c)
    counted = counted_soc(config, shown.current_a, 1.0, drive.full_steps)
    rows = []
    for start, stop in zip(drive.full_steps, drive.full_steps[1:], strict=False):
        truth = drive.true_soc[start:stop]
        if np.isfinite(truth).all():
            measured_ah = np.cumsum(drive.current_a[start + 1 : stop]).max() * config.dt_s / 3600
            errors = (soc[start:stop] - truth for soc in (out.soc[:, 0], counted))
            rmse = (100 * np.sqrt(np.mean(error**2)) for error in errors)
            rows.append((measured_ah, out["capacity_ah"][stop, 0], *rmse))
    measured_ah, learnt_ah, ours, counter = np.transpose(rows)
    top, bottom = panels("Capacity, Ah", "SOC RMSE, %", x_label="Whole cycles")
    top.plot(measured_ah, ".", color=TRUTH, markersize=2, label="measured")
    top.plot(learnt_ah, color=OURS, label="learnt, by a sensor that reads 2 % high")
    bottom.plot(ours, color=OURS, label="bms")
    bottom.plot(counter, color=COUNTER, label="counter")
    save("life", top, bottom)


def fitted_drive():
    folder = DATA / "panasonic-18650pf/fit"
    found = fit(sorted(folder.glob("* 25degC_[5C]*")), list(folder.glob("*C20*")), capacity_ah=2.9)
    (drive,) = (log for log in found.logs if "Cycle_1" in log.name)
    hours = (drive.time_s - drive.time_s[0]) / 3600
    top, bottom = panels("Voltage, V", "Difference, mV", x_label="Hours")
    top.plot(hours, drive.measured_v, color=TRUTH, lw=1.2, label="measured")
    top.plot(hours, drive.modelled_v, color=OURS, lw=0.7, label="model")
    bottom.plot(hours, 1000 * (drive.measured_v - drive.modelled_v), color=OURS, lw=0.6)
    save("fit", top)


if __name__ == "__main__":
    day()
    life()
    fitted_drive()
