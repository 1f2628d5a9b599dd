"""Annotations are parsed and checked once, and the cache never hides a change."""

import json
import shutil
import threading
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from locodet import UserError
from locodet.data import reading
from locodet.data.annotations import read_annotations
from locodet.data.compact import load_compact
from locodet.data.reading import Reading
from locodet.detection.config import load_config
from locodet.detection.data import with_data
from locodet.sweep import run_sweep
from tests.support import TINY_RUN, edit_json

TRAIN = "annotations/instances_train.json"


@pytest.fixture
def root(scenes, tmp_path, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE", str(tmp_path / "cache"))
    return shutil.copytree(scenes, tmp_path / "data")


@pytest.fixture
def parsed(monkeypatch):
    """Counts how often each annotation file is parsed."""
    counts, read = Counter(), reading.read_json
    monkeypatch.setattr(
        reading, "read_json", lambda path, *rest: counts.update([path.name]) or read(path, *rest)
    )
    return counts


def check(root, **options):
    cfg, data = with_data(load_config("loco_quick_frozen", {"data_root": str(root), **options}))
    return cfg.to_dict(), data


def test_two_runs_parse_each_file_once_and_say_the_same(tiny_run, root, parsed, tmp_path, capsys):
    edit_json(
        root / TRAIN, lambda content: content["annotations"].append(content["annotations"][0])
    )
    records = []
    for name in "ab":
        records.append(tiny_run(tmp_path / name, data_root=root))
        assert "whose id was taken" in capsys.readouterr().err
    assert parsed == {"instances_train.json": 1, "instances_val.json": 1}
    assert records[0]["annotations"] == records[1]["annotations"]


def test_a_sweep_parses_the_training_file_once_for_all_its_splits(root, parsed, tmp_path):
    protocol = {"config": "loco_quick_frozen", "split_size": 4}
    plan = {"backbones": ["random"], "protocols": [protocol], "data_root": str(root)}
    (tmp_path / "plan.yaml").write_text(json.dumps({**plan, "options": TINY_RUN}))
    run_sweep(tmp_path / "plan.yaml", out=tmp_path / "out", dry_run=True)
    assert parsed["instances_train.json"] == 1
    assert check(root, **{"split.size": 4, "split.seed": 3})[1].split == "n4_seed3"
    assert parsed["instances_train.json"] == 1


def test_ranks_that_start_together_parse_once(root, parsed):
    ranks = [
        threading.Thread(target=load_compact, args=(root / TRAIN, Reading())) for _ in range(8)
    ]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, ranks))
    assert parsed == {"instances_train.json": 1}


def test_changed_annotations_options_or_images_are_checked_again(root):
    before = check(root)[1].annotations["train"]
    edit_json(root / TRAIN, lambda content: content["annotations"].pop())
    assert check(root)[1].annotations["train"].instances == before.instances - 1
    with pytest.raises(UserError, match="boxes"):
        check(root, **{"reading.boxes": "corners"})
    image = root / "val/val_00002.jpg"
    image.write_bytes(bytes(image.stat().st_size))
    with pytest.raises(UserError, match=r"val_00002\.jpg"):
        check(root)


def test_a_damaged_or_unwritable_cache_changes_nothing(root, tmp_path, monkeypatch):
    expected = check(root)
    for place, entry in enumerate(sorted(tmp_path.glob("cache/annotations/*"))):
        content = entry.read_bytes()
        entry.write_bytes(content[:300] + (b"0000" + content[304:]) * (place % 2))
    assert check(root) == expected
    assert load_compact(root / TRAIN, Reading()).expanded() == read_annotations(root / TRAIN)
    monkeypatch.setenv("LOCO_CACHE", str(root / TRAIN / "below a file"))
    assert check(root) == expected


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(st.data())
def test_the_compact_form_holds_what_the_reader_gave(scenes, tmp_path, data):
    content = json.loads(Path(scenes, TRAIN).read_text())
    names = st.one_of(st.integers(0, 2**70), st.text("aé模", min_size=1))
    ids = data.draw(st.lists(names, min_size=8, max_size=8, unique=True))
    kept = data.draw(st.permutations(content["annotations"]))[: data.draw(st.integers(1, 30))]
    content["annotations"] = [{**item, "image_id": ids[item["image_id"] - 1]} for item in kept]
    content["images"] = [
        {**image, "id": key} for image, key in zip(content["images"], ids, strict=True)
    ]
    (file := tmp_path / "a.json").write_text(json.dumps(content))
    for _ in ("made", "found"):
        assert load_compact(file, Reading()).expanded() == read_annotations(file)


def test_images_are_said_to_be_left_out_only_if_they_are(root, capsys):
    def unlabel(content):
        content["annotations"] = [a for a in content["annotations"] if a["image_id"] != 1]

    edit_json(root / TRAIN, unlabel)
    check(root, **{"train_dataloader.dataset.filter_cfg.filter_empty_gt": False})
    assert "leaves out" not in capsys.readouterr().err
    check(root)
    assert "Training leaves out 1 image " in capsys.readouterr().err
