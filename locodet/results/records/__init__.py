"""Finding, reading and writing the records of runs."""
