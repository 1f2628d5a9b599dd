"""No change to a config goes unnoticed: it is refused, recorded, or on the list in the docs."""

import copy
import fnmatch
import functools
import re
from collections import Counter

import pytest
import torch
from mmengine import Config

from locodet import UserError
from locodet.common.backbone_request import BackboneRequest
from locodet.common.settings import require_seed
from locodet.detection.config import flatten, load_config
from locodet.detection.run import Detection
from locodet.runs import life
from locodet.runs.request import RunRequest
from tests.support import ROOT, load

PAGE = (ROOT / "docs/detection.md").read_text()
LISTED = re.findall(r"`([\w.*]+)`", PAGE.partition("| Not a departure |")[2].partition("\n\n")[0])
REMOVED = object()


def is_listed(key):
    return any(fnmatch.fnmatch(key, p) or fnmatch.fnmatch(key, f"{p}.*") for p in LISTED)


def stated(leaves, key):
    return None if leaves.get(key) in ([], {}) else leaves.get(key)


def another(value):
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return 2 * value or 1
    if isinstance(value, list | tuple) and value:
        return type(value)([another(value[0]), *value[1:]])
    return f"{value}2"


def edits(node, path=()):
    """Each setting changed, emptied and removed, and a new one in each dictionary."""
    if isinstance(node, dict):
        yield from (((*path, "added"), value) for value in (1, None))
    for name, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield (*path, name), REMOVED
        if value is not None:
            yield (*path, name), None
        if isinstance(value, dict) or (isinstance(value, list) and value and is_dict(value[0])):
            yield from edits(value, (*path, name))
        else:
            yield (*path, name), another(value)


def is_dict(value):
    return isinstance(value, dict)


def edited(settings, path, value):
    settings = copy.deepcopy(settings)
    owner = functools.reduce(lambda node, part: node[part], path[:-1], settings)
    if value is REMOVED:
        del owner[path[-1]]
    else:
        owner[path[-1]] = value
    return settings


@pytest.fixture
def prepare(scenes, backbone, tmp_path, monkeypatch):
    """Prepares a run from a config file with the given settings, whose text is not written out."""
    chosen = None

    def prepare(settings):
        nonlocal chosen
        monkeypatch.setattr(Config, "fromfile", lambda path: Config(copy.deepcopy(settings)))
        detection = Detection(RunRequest(evaluation="detect", protocol="loco_quick_frozen"))
        seed = require_seed(detection.request.seed)
        detection.check_processes(1)
        chosen = chosen or detection.open_backbone(BackboneRequest.of(backbone), seed)
        return life.prepare(detection, chosen, seed, str(tmp_path))

    return prepare


def test_every_edit_of_a_config_is_refused_or_recorded_or_listed(prepare, scenes):
    settings = load_config("loco_quick_frozen", {"data_root": str(scenes)}).to_dict()
    original = prepare(settings)
    before, outcomes = flatten(original.setup.config), Counter()
    for path, value in edits(settings):
        key = ".".join(map(str, path))
        try:
            run = prepare(edited(settings, path, value))
        except UserError:
            outcomes["refused"] += 1
            continue
        after = flatten(run.setup.config)
        # An edit vanishes if the backbone or the data fill that setting in, or if it was empty.
        changed = [k for k in {*before, *after} if stated(before, k) != stated(after, k)]
        if path[-1] == "added" and len(path) > 1 and key in after:
            changed.append(key)
        if run.record.departures or run.record.protocol != original.record.protocol:
            assert run.record.fingerprint != original.record.fingerprint or "expected" in key
            outcomes["recorded"] += 1
        else:
            assert all(map(is_listed, changed)), (key, value, changed)
            outcomes["listed" if changed else "the same run"] += 1
    assert len(outcomes) == 4
    assert min(outcomes.values()) > 10


@pytest.mark.parametrize("hook", ["param_scheduler", "sampler_seed"])
def test_a_default_hook_that_is_turned_off_is_a_departure(tiny_run, finished_run, tmp_path, hook):
    result = tiny_run(tmp_path, {f"default_hooks.{hook}": None})
    assert {"setting": f"default_hooks.{hook}", "protocol": None, "run": "None"} in result[
        "departures"
    ]
    assert result["settings_sha256"] != load(finished_run / "last.pth")["run"]["settings_sha256"]


def test_listed_settings_and_empty_defaults_leave_the_weights_and_the_hash_alone(
    tiny_run, tmp_path
):
    two_epochs = {"train_cfg.max_epochs": 2}
    options = {
        "log_level": "ERROR",
        "log_processor.window_size": 2,
        "default_hooks.logger.interval": 1,
        "default_hooks.checkpoint.interval": 5,
        "default_hooks.timer": None,
        "train_cfg.val_interval": 1,
        "val_dataloader.num_workers": 1,
        "val_evaluator.scorer": "pycocotools",
        "optim_wrapper.clip_grad": None,
        "model.neck.act_cfg": None,
    }
    usual = tiny_run(tmp_path / "a", two_epochs)
    assert (
        tiny_run(tmp_path / "b", {**two_epochs, **options})["fingerprint"] == usual["fingerprint"]
    )
    a, b = (load(tmp_path / name / "last.pth")["state_dict"] for name in "ab")
    torch.testing.assert_close(a, b, rtol=0, atol=0)
