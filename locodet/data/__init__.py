"""COCO-format data: finding, reading, checking and generating it. Private."""
