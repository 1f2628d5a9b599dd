"""Marks the slow tests, and adds ``--quick``, which leaves them out. `make check` uses it.

A test is slow if it has a fixture of ``SLOW_FIXTURES``, starts Python in its own body, lies in
``SLOW_PATHS``, or carries ``@pytest.mark.slow``. Any other test is quick, so a new one runs in
`make check` unless there is a reason against it.
"""

import inspect
import re

import pytest

from tests.support import ROOT

# Data, the network, a detector's training, and several processes.
SLOW_FIXTURES = {"real_data", "hub", "tiny_run", "local_only"}
# A new interpreter takes seconds to import torch.
STARTS_PYTHON = re.compile(r"\b(python|loco|torchrun|signal_once_written)\(")
# Mostly slow in other ways. The quick tier does not import these.
SLOW_PATHS = [
    ROOT / "tests" / name
    for name in (
        "convert/test_layouts.py",
        "convert/test_real_writers.py",
        "demo",
        "detection",
        "formats/test_unfinished.py",
        "formats/test_version_1.py",
        "gpu",
        "inference",
        "pretrain/test_backbones.py",
        "pretrain/test_init.py",
        "pretrain/test_trainer.py",
        "probes/test_runs.py",
        "published",
        "rank/test_adaptation.py",
        "rank/test_rank.py",
        "results/test_statistics.py",
        "runs/test_toy_evaluation.py",
        "segmentation/test_pixels.py",
        "segmentation/test_probe.py",
        "segmentation/test_results.py",
        "sweep/test_slurm.py",
        "sweep/test_sweep.py",
    )
]


def in_slow_path(path):
    return any(path.is_relative_to(slow) for slow in SLOW_PATHS)


def is_slow(test):
    return bool(
        in_slow_path(test.path)
        or SLOW_FIXTURES.intersection(test.fixturenames)  # with those that its fixtures use
        or STARTS_PYTHON.search(inspect.getsource(test.function))
    )


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out by --quick")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("quick") and in_slow_path(collection_path):
        return True
    return None  # False would overrule --ignore


@pytest.hookimpl(tryfirst=True)  # before -m reads the marks
def pytest_collection_modifyitems(config, items):
    for test in filter(is_slow, items):
        test.add_marker("slow")
    if config.getoption("quick"):
        slow = [test for test in items if test.get_closest_marker("slow")]
        items[:] = [test for test in items if not test.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
