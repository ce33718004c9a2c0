"""What surrounds the filter of one cell: sensor checks, start, sleep and recovery."""
