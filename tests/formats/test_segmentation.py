"""A finished and an unfinished segmentation probe. Never regenerate those in segmentation/."""

import shutil
from pathlib import Path

import pytest

from locodet.results import compare, make_report, read_result
from locodet.segmentation import segment
from tests.results.support import rows

HERE = Path(__file__).parent
SETTINGS = {"steps": 4, "batch_size": 2, "short_side": 32, "crop": 32, "window_stride": 16}


def test_a_stored_run_resumes_pools_and_is_compared(tmp_path):
    folder = shutil.copytree(HERE / "segmentation", tmp_path / "copy")
    result = segment(
        "linear",
        backbone=HERE / "v2/timm.pth",
        data_root=folder / "stripes",
        work_dir=folder / "unfinished",
        seed=1,
        resume=True,
        settings={**SETTINGS, "workers": 0},
    )
    assert result["training"]["resumed"]
    stored = read_result(folder / "finished")["metrics"]
    [row] = rows(folder)
    assert row["miou"] == pytest.approx((stored["miou"] + result["metrics"]["miou"]) / 2)
    gap = compare(folder / "finished", folder / "unfinished")["metrics"]["miou"]
    assert gap["a"] == stored["miou_present"] > stored["miou"]  # a class has no labels
    assert "data:image/jpeg" in make_report(folder, tmp_path / "report.html").read_text()
