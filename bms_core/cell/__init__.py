"""The cell model: its file, its tables, scaling, and exchange with PyBaMM."""
