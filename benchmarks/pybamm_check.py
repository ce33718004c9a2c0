"""Compare the plant with PyBaMM's Thevenin model, on exported and on imported tables.

PyBaMM is no dependency. Run this with a Python that has it, and `bms` on the path:

    PYBAMM_DISABLE_TELEMETRY=true pybamm-venv/bin/python benchmarks/pybamm_check.py
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pybamm

BUILTIN = Path(__file__).parent.parent / "bms_core" / "cell" / "builtin"
DT_S = 0.5
SOC0 = 0.95
# C-rate and seconds. Twelve rounds draw 72 % of the capacity.
ROUND = [(2.0, 30), (0.0, 60), (-1.0, 30), (1.0, 150), (0.3, 120), (0.0, 120)]
ROUNDS = 12


def bms(*arguments):
    subprocess.run(["bms", *map(str, arguments)], check=True, capture_output=True)


def plant_voltage_v(cell, temperature_c, scratch):
    lines = [
        f"format_version = 1\ncell = {json.dumps(str(cell))}\ncells = 1",
        f"dt_s = {DT_S}\nrepeat = {ROUNDS}",
        f"[plant]\nsoc0 = {SOC0}\nambient_c = {temperature_c}",
    ]
    for c_rate, seconds in ROUND:
        kind = f'"constant"\nc_rate = {c_rate}\nat_limit = "ignore"' if c_rate else '"rest"'
        lines.append(f"[[load]]\nduration_s = {seconds}\nkind = {kind}")
    (scratch / "run.toml").write_text("\n".join(lines))
    bms("simulate", scratch / "run.toml", "-o", scratch / "run.csv")
    return np.genfromtxt(scratch / "run.csv", delimiter=",", names=True)["voltage_v"]


def thevenin_voltage_v(values, pairs, temperature_c):
    """At the end of each of the plant's steps, with the temperature held and no cut-off."""
    values.update(
        {
            "Initial SoC": SOC0,
            "Initial temperature [K]": temperature_c + 273.15,
            "Ambient temperature [K]": temperature_c + 273.15,
            "Cell thermal mass [J/K]": 1e15,
            "Lower voltage cut-off [V]": 0,
            "Upper voltage cut-off [V]": 10,
            "Current function [A]": "[input]",
        }
    )
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": pairs})
    solver = pybamm.IDAKLUSolver(rtol=1e-8, atol=1e-9)
    simulation = pybamm.Simulation(model, parameter_values=values, solver=solver)
    voltage_v = []
    for c_rate, seconds in ROUND * ROUNDS:
        inputs = {"Current function [A]": c_rate * values["Cell capacity [A.h]"]}
        times_s = np.linspace(0, seconds, round(seconds / DT_S) + 1)
        step = simulation.step(seconds, t_interp=times_s, inputs=inputs, save=False)
        voltage_v.append(step["Voltage [V]"](step.t[0] + times_s[1:].clip(0, np.ptp(step.t))))
    return np.concatenate(voltage_v)


def exported_values(folder):
    """An exported folder as PyBaMM's parameters, read by PyBaMM's own functions."""

    def lookup(name):
        reader = "process_1D_data" if name == "ocv" else "process_3D_data_csv"
        _, (axes, table) = getattr(pybamm.parameters, reader)(f"{name}.csv", path=str(folder))
        return lambda *inputs: pybamm.Interpolant(axes, table, list(inputs), name)

    pairs = len(list(folder.glob("c?.csv")))
    changes = json.loads((folder / "parameters.json").read_text())
    changes |= {"Open-circuit voltage [V]": lookup("ocv"), "R0 [Ohm]": lookup("r0")}
    changes["Entropic change [V/K]"] = 0
    for n in range(1, pairs + 1):
        changes |= {f"R{n} [Ohm]": lookup(f"r{n}"), f"C{n} [F]": lookup(f"c{n}")}
        changes[f"Element-{n} initial overpotential [V]"] = 0
    values = pybamm.ParameterValues("ECM_Example")
    values.update(changes)
    return values, pairs


def without_hysteresis(name, scratch):
    text = (BUILTIN / f"{name}.toml").read_text()
    (scratch / "level.toml").write_text(re.sub(r"(?ms)^\[hysteresis\].*?(?=^\[)", "", text))
    return scratch / "level.toml"


def compare(label, cell, values, pairs, temperature_c, scratch):
    ours_v = plant_voltage_v(cell, temperature_c, scratch)
    error_mv = 1000 * (ours_v - thevenin_voltage_v(values, pairs, temperature_c))
    rms_mv, worst_mv = np.sqrt(np.mean(error_mv**2)), np.abs(error_mv).max()
    print(f"| {label} | {temperature_c} | {rms_mv:.2f} | {worst_mv:.2f} |", flush=True)


def main(scratch):
    print(f"PyBaMM {pybamm.__version__}\n| Tables | °C | RMS, mV | Worst, mV |")
    example = Path(pybamm.__file__).parent / "input" / "parameters" / "ecm" / "data"
    imported = scratch / "example.toml"
    bms("import-pybamm", example, "--capacity-ah", 100, "-o", imported)
    for temperature_c in (25, 5):
        values = pybamm.ParameterValues("ECM_Example")
        compare("`ECM_Example`, imported", imported, values, 1, temperature_c, scratch)
    cells = {f"`{name}`": name for name in ("panasonic-18650pf", "a123-26650")}
    cells["`a123-26650` less its hysteresis"] = without_hysteresis("a123-26650", scratch)
    for label, cell in cells.items():
        for temperature_c in (25, 5):
            folder = Path(tempfile.mkdtemp(dir=scratch))
            bms("export-pybamm", cell, "--temperature-c", temperature_c, "-o", folder)
            compare(f"{label}, exported", cell, *exported_values(folder), temperature_c, scratch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
