"""``loco table``: rows, names and output formats."""
