"""A simulated module of cells in series, with its sensors and loads."""
