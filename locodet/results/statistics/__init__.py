"""Means over seeds, and intervals over seeds and over images."""
