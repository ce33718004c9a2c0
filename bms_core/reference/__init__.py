"""The reference filters: float64, dense, and the specification of the generated C."""
