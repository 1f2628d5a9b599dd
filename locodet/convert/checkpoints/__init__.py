"""Checkpoints of ResNets and their kin: read safely, recognised by their keys, and verified."""
