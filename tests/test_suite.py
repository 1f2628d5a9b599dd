"""The suite's own promises: plain code is tested without mmdet, and the quick tier stays quick."""

from tests.support import ROOT, python

WITHOUT_MMDET = ["common", "data", "importing", "pretrain", "results", "study"]
NEEDS_MMDET = "data/test_cache.py"  # it tests what a detector's run takes from the cache


def collected_and_imported(*arguments):
    """The ids of the tests that pytest would run, and the modules that finding them imports."""
    code = "import sys, pytest; status = pytest.main(); print(*sys.modules); sys.exit(status)"
    done = python("-c", code, "--collect-only", "-q", *arguments, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    *lines, modules = done.stdout.splitlines()
    return [line for line in lines if "::" in line], set(modules.split())


def test_the_folders_that_need_no_mmdet_do_not_import_it():
    folders = [f"tests/{name}" for name in WITHOUT_MMDET]
    tests, modules = collected_and_imported(*folders, f"--ignore=tests/{NEEDS_MMDET}")
    assert {test.split("/")[1] for test in tests} == set(WITHOUT_MMDET)
    assert "mmdet" not in modules
