"""Turning labels in other formats into a COCO data set. Each format has one module."""
