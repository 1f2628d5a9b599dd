"""The checks of a data set, for ``loco check-data`` and before every run."""
