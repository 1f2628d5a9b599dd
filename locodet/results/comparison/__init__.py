"""``loco compare``: the gap between two backbones, and a verdict on it."""
