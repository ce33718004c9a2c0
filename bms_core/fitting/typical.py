"""Typical values of lithium-ion cells: the middle of the built-in ones, rounded."""

from bms_core.cell.life_tuning import LifeTuning
from bms_core.fitting.evidence import Evidence

# Of the resistance after 1 s. The pairs' time constants are the fit's first guesses.
OHMIC_SHARE, KINETIC_SHARE = 0.75, 0.05
PAIR_SHARES = {1: (1.0,), 2: (0.55, 0.6), 3: (0.3, 0.45, 0.45)}
SHARE_AFTER_1_S = 0.85  # of a datasheet's DC resistance, which is taken after about 10 s
STEADY_SHARE = SHARE_AFTER_1_S * (OHMIC_SHARE + KINETIC_SHARE + sum(PAIR_SHARES[3]))
DROP_AT_1_C, PLATEAU_DROP_AT_1_C = 0.02, 0.012  # of the voltage, after 1 s
HALF_GAP = 0.006  # of the OCV: the hysteresis of a cell with a plateau

# For a model that no drive has tested, or a plateau whose level no slow test has shown.
_UNTESTED_TUNING = LifeTuning(
    error_state_gain=0.3, lasting_error_gain=0.25, resistance_error_gain=20.0
)
# For resistances that are typical values, or that no step of the load has told from the OCV.
_THIN_TUNING = LifeTuning(
    capacity_sigma=0.03,
    impedance_sigma=0.5,
    error_state_gain=0.3,
    error_soc=0.012,
    error_span_soc=0.3,
    lasting_error_gain=0.7,
    hysteresis_sigma=0.2,
    resistance_error_gain=80.0,
    resistance_time_s=400.0,
    initial_load_c=0.5,
    overpotential_noise_gain=0.6,
    misfit_limit=8.0,
)


def life_tuning(evidence: Evidence, plateau: bool) -> LifeTuning | None:
    """None where the default will do."""
    # A charge and a discharge lie to either side of the OCV, unless hysteresis parts them too.
    bracketed = evidence.loaded and evidence.charged and not plateau
    if not (evidence.stepped or bracketed):
        return _THIN_TUNING
    return _UNTESTED_TUNING if not evidence.driven or (plateau and not evidence.slow) else None
