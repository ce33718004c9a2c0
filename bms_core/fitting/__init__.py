"""From cycler logs to a cell file. `fitting.fit_cell` is the way in."""
