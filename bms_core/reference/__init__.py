"""The reference estimator: float64, dense, and the specification of the generated C.

    model.py                      the cell: f, h and their Jacobians
    ekf, spkf, sqrt_spkf          Kalman filters for any `System`
    joint, dual                   one such filter, or a pair, over states and parameters
    supervisor/                   sensor checks, start, sleep and recovery around them
    pack/                         what is computed from the cells' estimates

Only model.py, its tables.py and the two folders know of batteries. Nothing allocates during a
step, so matrix products are written as loops or as calls to matrices.py.
"""
