"""``loco report``: one HTML page."""
