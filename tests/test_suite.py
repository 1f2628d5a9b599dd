"""The suite's own promises: plain code is tested without mmdet, and the quick tier stays quick."""

import pytest

from tests.support import ROOT, python
from tests.tiers import SLOW_PATHS

WITHOUT_MMDET = ["common", "data", "importing", "pretrain", "results", "study"]
NEEDS_MMDET = "data/test_cache.py"  # it tests what a detector's run takes from the cache


def collected_and_imported(*arguments):
    """The ids of the tests that pytest would run, and the modules that finding them imports."""
    code = "import sys, pytest; status = pytest.main(); print(*sys.modules); sys.exit(status)"
    done = python("-c", code, "--collect-only", "-q", *arguments, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    *lines, modules = done.stdout.splitlines()
    return [line for line in lines if "::" in line], set(modules.split())


@pytest.mark.slow
def test_the_folders_that_need_no_mmdet_do_not_import_it():
    folders = [f"tests/{name}" for name in WITHOUT_MMDET]
    tests, modules = collected_and_imported(*folders, f"--ignore=tests/{NEEDS_MMDET}")
    assert {test.split("/")[1] for test in tests} == set(WITHOUT_MMDET)
    assert "mmdet" not in modules


def test_every_slow_path_exists():
    assert [path for path in SLOW_PATHS if not path.exists()] == []


@pytest.mark.slow
def test_the_quick_tier_has_all_that_is_not_slow_and_imports_no_slow_module():
    quick, modules = collected_and_imported("--quick")
    assert quick == collected_and_imported("-m", "not slow")[0]
    assert "tests.detection.test_run" not in modules
    assert "tests/test_suite.py::test_every_slow_path_exists" in quick
    assert "tests/data/test_dataset.py::test_real_data" not in quick  # by its fixture
    assert "tests/cli/test_commands.py::test_doctor" not in quick  # it starts Python
