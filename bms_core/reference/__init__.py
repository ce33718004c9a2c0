"""The reference estimator: float64, dense, in volts and amperes. It is the C's specification.

    filter/       Kalman filters for any `System`; one of them, or a pair, for states and parameters
    cell/         tables, the circuit, and the two models: f, h and their Jacobians
    supervisor/   sensor checks, start, sleep and recovery around them
    pack/         what is computed from the cells' estimates

A C template mirrors the file of its name here. Nothing allocates during a step, so matrix products
are written as loops or as calls to filter/matrices.py.
"""
