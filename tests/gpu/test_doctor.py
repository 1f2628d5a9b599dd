import json
import os

import pytest

from locodet.cli import main
from locodet.detection.fast import masks
from tests.support import loco


@pytest.mark.usefixtures("local_only")
def test_training_passes_on_two_processes(tmp_path):
    done = loco("doctor", "--train", "--processes", 2, cwd=tmp_path, HF_TOKEN="a secret")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "s a step, and a peak of" in done.stdout
    assert os.listdir(tmp_path) == ["loco-doctor.json"]  # noqa: PTH208
    text = (tmp_path / "loco-doctor.json").read_text()
    found = {item["subject"]: item["detail"] for item in json.loads(text)["findings"]}
    assert found["SyncBN"].startswith("on 2 processes")
    assert {"torch", "fast.sparse_rpn", "pretraining step", "resuming", "bfloat16"} <= {*found}
    assert "a secret" not in text


def test_a_broken_fast_path_fails_and_nothing_else_does(tmp_path, monkeypatch):
    right = masks._weighted_channels
    monkeypatch.setattr(masks, "_weighted_channels", lambda *args: 1.01 * right(*args))
    assert main(["doctor", "--train", "--out", str(tmp_path / "report.json")]) == 1
    findings = json.loads((tmp_path / "report.json").read_text())["findings"]
    assert [item["subject"] for item in findings if not item["ok"]] == ["fast.labelled_masks"]
    assert findings[-1]["subject"] in ("bfloat16", "float16")
