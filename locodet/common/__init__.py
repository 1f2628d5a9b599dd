"""Errors, files, settings, progress and processes, for every other package."""
