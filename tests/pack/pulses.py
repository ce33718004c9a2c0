"""The voltage that state of power predicts for the end of a 10 s pulse, less the one measured.

python tests/pack/pulses.py ../shared/data/panasonic-18650pf/fit/*ulse*.mat
"""

import sys

import numpy as np

from bms_core import load_config, read_log
from bms_core.estimator.discrete import discretise
from bms_core.reference.model import cell_type_of
from bms_core.reference.pack.power import end_voltage_v, searches


def pulse_errors_v(path):
    """Each whole pulse, from rest, at the SOC of the cycler's counter."""
    log, model = read_log(path), discretise(load_config())
    edges = np.flatnonzero(np.diff(log.current_a > 0.5)) + 1
    cell, rested, errors_v = cell_type_of(model), np.zeros(len(model.states)), []
    for first, after in zip(edges[::2], edges[1::2], strict=False):
        duration_s = log.time_s[after - 1] - log.time_s[first]
        if 9.5 < duration_s < 10.5:
            soc, current_a = (
                1 - log.drawn_ah[first - 1] / 2.9,
                np.median(log.current_a[first:after]),
            )
            discharge, _ = searches(model, duration_s)
            temperature_c = log.temperature_c[first, 0]
            predicted_v = end_voltage_v(cell, discharge, rested, soc, current_a, temperature_c)
            errors_v.append(predicted_v - log.voltage_v[after - 1, 0])
    return np.array(errors_v)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        mv = 1000 * pulse_errors_v(name)
        figures = len(mv), mv.mean(), np.sqrt(np.mean(mv**2)), mv.max()
        print(
            "{} pulses, mean {:+.0f}, RMS {:.0f}, most hopeful {:+.0f} mV:".format(*figures), name
        )
