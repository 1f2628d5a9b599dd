"""Errors, files, locks, images, progress and processes, for every other package."""
