"""What goes into a fingerprint stays as it was released, so that runs resume and pool."""

import hashlib
import io
import json
import shutil
import zipfile

import pytest

from locodet import UserError
from locodet.common.backbone_request import BackboneRequest
from locodet.common.json_files import digest
from locodet.detection.backbone import choose_backbone
from locodet.detection.config import load_config
from locodet.detection.protocol import RELEASED, add_protocols, expand, released_protocols

# Of each protocol's settings, under the release that added it.
DIGESTS = {
    # d545f58
    "loco_coco_frozen": "589125d27004611c",
    "loco_custom_frozen": "c255aab813af3932",
    "loco_quick_frozen": "f64e4ad6386b53de",
    "loco_cityscapes_frozen": "f970d34eea9e4b9c",
    "loco_coco_10k_frozen": "222c670f11285f37",
    "loco_coco_10k_finetune": "7b98b39f542de128",
    "loco_coco_1k_frozen": "23cc2e0059b41989",
    "loco_coco_1k_finetune": "dd65a331d747746e",
    # 1573f36
    "loco_custom_boxes": "06b7350dec9aedfc",
    "loco_quick_boxes": "f2af694a9795078a",
    "loco_small_boxes": "e1318f7cf56388d6",
    "loco_small_frozen": "1a7810e3432f0722",
    # Not released yet
    "loco_rank_cpu_masks": "796c39fe0ddfac07",
    "loco_rank_cpu_boxes": "917a0e89a8f68baa",
    "loco_rank_gpu_masks": "295b3af4a9c929da",
    "loco_rank_gpu_boxes": "5bac65984ee40806",
    "loco_rank_cpu_boxes_finetune": "bf0bc5a6d8ba646b",
    "loco_rank_cpu_masks_finetune": "a8fb3b0daec73077",
    "loco_rank_gpu_boxes_finetune": "fd09546916745832",
    "loco_rank_gpu_masks_finetune": "d641a13aa971bc45",
}


def test_released_protocols_are_unchanged():
    now = {name: digest(settings)[:16] for name, settings in released_protocols().items()}
    assert now == DIGESTS, "Add a new protocol's digest to DIGESTS, and never change an old one."


def test_the_file_of_protocols_only_grows(tmp_path):
    path = shutil.copy(RELEASED, tmp_path / "protocols.json")
    before = json.loads(path.read_text())
    mine = {**released_protocols()["loco_quick_frozen"], "train_cfg.max_epochs": 7}
    del mine["optim_wrapper.optimizer.weight_decay"]

    add_protocols({"mine": mine}, path)  # the others stay, though they are not listed

    after = json.loads(path.read_text())
    assert expand(after)["mine"] == mine
    assert after.pop("mine") == {
        "base": "loco_quick_frozen",
        "set": {"train_cfg.max_epochs": 7},
        "unset": ["optim_wrapper.optimizer.weight_decay"],
    }
    assert after == before
    written = path.read_bytes()
    with pytest.raises(UserError, match=r"cannot change: train_cfg\.max_epochs"):
        add_protocols({"other": {}, "loco_quick_frozen": mine}, path)
    assert path.read_bytes() == written


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("resnet18-w8", "6b99cba466aaf998"),
        ("shufflenet50-w8-cifar", "be99a692586477ed"),
        ("presnet50-w8", "cc52fb4339c2712c"),
    ],
)
def test_a_random_backbones_file_keeps_its_form(label, expected):
    """The pickle holds all but the values, which may depend on the processor."""
    chosen = choose_backbone(
        load_config("loco_quick_frozen"), BackboneRequest.of(f"random:{label}")
    )
    with zipfile.ZipFile(io.BytesIO(chosen.backbone.to_bytes())) as archive:
        assert hashlib.sha256(archive.read("archive/data.pkl")).hexdigest()[:16] == expected
