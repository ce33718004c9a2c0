"""The cell: its tables, its circuit, and the two models that the filters run on."""
