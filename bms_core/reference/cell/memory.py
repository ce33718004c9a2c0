"""What one cell's filter remembers beside x and P. The supervisor reads the first part."""

from typing import Annotated

from bms_core.support.numeric import Floats


class Memory:
    soc_sigma: float  # as of the last turn
    predicted_v: float
    overpotential_v: float  # with the cell's ageing, and without the model's errors
    sudden_ohm: float
    model_error_v: float
    hysteresis_v: float  # M
    charge_has_ended: bool  # until the next turn has measured it

    # From a turn's prediction to its correction.
    is_predicted: bool  # the last step began a turn, which the next ends
    slope_v: float
    error_size_v: float

    # The plain filters'.
    Pyy: float
    is_widened: bool  # SOC's sigma, since that was predicted, which spoils the step's sample
    noise: float  # R over one second
    steps: int

    # The default filter's.
    rc_v: Annotated[Floats, 3]
    new_overpotential_v: float  # of the cell in the file
    excitation_v: float  # the same, without its noise
    misfit_v: float  # the recent mean of what the circuit does not explain
    rest_v: float  # with no overpotential, as of the last turn
    load_factor: float  # on the overpotential, then
    errors_v: float  # what the model's passing errors added then
    circuit_soc: float  # where the circuit's tables are read
    circuit_c: float

    # Its interval: what has happened since its last turn.
    awake_s: float
    drawn: float  # SOC, at the rated capacity
    loudness: float  # of its mean current, once the turn has predicted
    hysteresis_by_itself: float  # its row of F, over all the steps
    hysteresis_by_bias: float
    samples: int
    weight_s: float
    voltage_sum_v: float
    overpotential_sum_v: float
    hysteresis_sum: float
