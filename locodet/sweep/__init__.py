"""Backbones x protocols x seeds, from one plan."""

from locodet.sweep.sweep import run_sweep, sweep_status

__all__ = ["run_sweep", "sweep_status"]
