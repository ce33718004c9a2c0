"""The cell model: its file, its tables and its discrete-time form."""
