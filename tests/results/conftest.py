import copy
import json

import pytest

from locodet.results import read_result
from tests.support import ROOT


@pytest.fixture
def add_run(tmp_path):
    """Writes a changed copy of a real record. Its mask AP is one below its box AP."""
    original = read_result(ROOT / "tests/formats/v1/run")

    def add(name, ap=12.345, split=None, size=100, **changes):
        record = {**copy.deepcopy(original), "departures": [], **changes}
        record["metrics"].update(bbox_ap=ap, mask_ap=ap - 1)
        if split is not None:
            origin = {"split_seed": split, "source_sha256": "5" * 64, "source_images": 500}
            hashes = dict.fromkeys(["sha256", "image_fingerprint"], f"{size}-{split}")
            record["annotations"]["train"].update(origin, images=size, **hashes)
            record["training"]["images_trained_on"] = size
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "result.json").write_text(json.dumps(record), encoding="utf-8-sig")
        return tmp_path / name

    return add
