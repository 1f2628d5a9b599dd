from pathlib import Path

import mmdet
import pytest
import torch
from mmdet.registry import MODELS
from mmdet.testing import demo_mm_inputs
from mmengine import Config
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import DefaultScope

from locodet import UserError
from locodet.detection.config import bundled_configs, load_config
from locodet.detection.protocol import released_protocols, stated_settings
from tests.support import ROOT, randomise_norms


def build(model):
    with DefaultScope.overwrite_default_scope("mmdet"):
        return MODELS.build(model)


@pytest.mark.parametrize("name", bundled_configs())
def test_structure(name):
    model = build(Config.fromfile(ROOT / "det_configs" / f"{name}.py").model)
    tuned = {"layer2", "layer3", "layer4"} if "finetune" in name else set()
    is_for_ranking = name.startswith("loco_rank_")
    tunes_all = tuned and is_for_ranking
    tuned |= {"conv1", "bn1", "layer1"} if tunes_all else set()
    weights = model.backbone.named_parameters()
    assert {key.split(".")[0] for key, weight in weights if weight.requires_grad} == tuned
    model.train()

    def norms(module):
        return [m for m in module.modules() if isinstance(m, torch.nn.modules.batchnorm._BatchNorm)]

    for norm in norms(model.backbone):
        assert norm.training == (norm.weight.requires_grad and not tunes_all)
    box = model.roi_head.bbox_head
    assert model.roi_head.with_mask == ("boxes" not in name)
    parts = [(model.neck, 8), (model.rpn_head, 0), (box, 4)]
    if model.roi_head.with_mask:
        parts.append((model.roi_head.mask_head, 4))
    for part, count in parts:
        expected = [] if is_for_ranking else [True] * count
        assert [isinstance(norm, torch.nn.SyncBatchNorm) for norm in norms(part)] == expected
    assert (len(box.shared_convs), len(box.shared_fcs)) == ((0, 2) if is_for_ranking else (4, 1))
    assert box.reg_class_agnostic == is_for_ranking


COCO, SMALL = (1333, 800), [(1333, 512), (1333, 800)]
PROTOCOLS = {  # batch, rate, length, milestones, training size, split, frozen stages
    "loco_coco_frozen": (16, 0.02, {"max_epochs": 12}, [8, 11], COCO, None, 4),
    "loco_custom_frozen": (16, 0.02, {"max_epochs": 12}, [8, 11], COCO, None, 4),
    "loco_custom_boxes": (16, 0.02, {"max_epochs": 12}, [8, 11], COCO, None, 4),
    "loco_small_frozen": (8, 0.01, {"max_iters": 6000}, [4000, 5500], COCO, None, 4),
    "loco_small_boxes": (8, 0.01, {"max_iters": 6000}, [4000, 5500], COCO, None, 4),
    "loco_cityscapes_frozen": (
        8,
        0.01,
        {"max_epochs": 64},
        [56],
        [(2048, 800), (2048, 1024)],
        None,
        4,
    ),
    "loco_coco_10k_frozen": (16, 0.02, {"max_iters": 60000}, [40000, 55000], SMALL, 10000, 4),
    "loco_coco_10k_finetune": (16, 0.02, {"max_iters": 60000}, [40000, 55000], SMALL, 10000, 1),
    "loco_coco_1k_frozen": (16, 0.02, {"max_iters": 15000}, [10000, 13750], SMALL, 1000, 4),
    "loco_coco_1k_finetune": (16, 0.02, {"max_iters": 15000}, [10000, 13750], SMALL, 1000, 1),
}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_the_protocols_values(name):
    fitted = [f"loco_rank_{on}_{task}" for on in ("cpu", "gpu") for task in ("masks", "boxes")]
    fitted += [f"{name}_finetune" for name in fitted]
    assert {*bundled_configs()} == {*PROTOCOLS, *fitted, "loco_quick_frozen", "loco_quick_boxes"}
    batch, rate, length, milestones, size, split, frozen = PROTOCOLS[name]
    cfg, city = load_config(name), "cityscapes" in name
    backbone, (warmup, decay) = cfg.model.backbone, cfg.param_scheduler
    assert (backbone.depth, backbone.init_cfg.checkpoint) == (50, "checkpoints/loco_r50.pth")
    assert (cfg.data_root, cfg.load_from) == (f"data/{'cityscapes' if city else 'coco'}/", None)
    assert (backbone.frozen_stages, backbone.norm_eval) == (frozen, frozen == 4)
    assert backbone.norm_cfg.type == ("BN" if frozen == 4 else "SyncBN")
    assert cfg.optim_wrapper.optimizer == dict(type="SGD", lr=rate, momentum=0.9, weight_decay=1e-4)
    assert (cfg.train_dataloader.batch_size, cfg.split.size) == (batch, split)
    assert {key: value for key, value in cfg.train_cfg.items() if "max" in key} == length
    assert (warmup.end, warmup.by_epoch) == (500, False)
    assert (decay.milestones, decay.gamma, decay.by_epoch) == (
        milestones,
        0.1,
        "max_epochs" in length,
    )
    for loader, scale in (
        (cfg.train_dataloader, size),
        (cfg.val_dataloader, (2048, 1024) if city else COCO),
    ):
        assert [step.scale for step in loader.dataset.pipeline if "scale" in step] == [scale]


def test_the_model_is_mmdets_mask_rcnn_with_the_papers_changes():
    """Our config leaves defaults out, so it is compared by the losses that it gives."""
    file = Path(mmdet.__file__).parent / ".mim/configs/_base_/models/mask-rcnn_r50_fpn.py"
    stock = Config.fromfile(file).model
    for part in (stock.neck, stock.roi_head.bbox_head, stock.roi_head.mask_head):
        part.norm_cfg = dict(type="SyncBN")
    stock.roi_head.bbox_head.type = "Shared4Conv1FCBBoxHead"
    ours, theirs = (
        revert_sync_batchnorm(build(m)) for m in (load_config("loco_coco_frozen").model, stock)
    )
    theirs.load_state_dict(randomise_norms(ours).state_dict())

    outputs = []
    for model in (ours, theirs):
        batch = demo_mm_inputs(1, [[3, 128, 160]], num_items=[3], with_mask=True)
        torch.manual_seed(0)
        model.train()
        with torch.no_grad():
            outputs.append(model(**model.data_preprocessor(batch, True), mode="loss"))
    torch.testing.assert_close(*outputs, rtol=0, atol=0)
    assert ours.test_cfg == theirs.test_cfg


def test_the_configs_are_the_released_protocols():
    """After adding a config, call ``locodet.detection.protocol.release_protocols()``."""
    configs = [load_config(name) for name in bundled_configs()]
    assert [cfg.protocol for cfg in configs] == list(bundled_configs())
    assert {cfg.protocol: stated_settings(cfg) for cfg in configs} == released_protocols()


def test_a_stock_mmdet_config_is_refused_with_what_it_lacks():
    file = Path(mmdet.__file__).parent / ".mim/configs/mask_rcnn/mask-rcnn_r50_fpn_1x_coco.py"
    with pytest.raises(UserError, match="sets no accumulate"):
        load_config(file)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("loco_quick_frozn", {}, "Did you mean 'loco_quick_frozen'"),
        ("elsewhere/loco_quick_frozen.py", {}, "No config or file"),
        ("loco_quick_frozen", {"train_cgf.max_epochs": 1}, "Did you mean 'train_cfg'"),
        ("loco_quick_frozen", {"model.test_cfg.rcnn.max_per_image": 1}, "mean 'max_per_img'"),
        ("loco_quick_frozen", {"model.train_cfg.rcnn.sampler.nums": 1}, "Did you mean 'num'"),
        ("loco_quick_frozen", {"param_scheduler.5.end": 1}, "Cannot set param_scheduler.5.end"),
    ],
)
def test_mistakes(name, options, message):
    with pytest.raises(UserError, match=message):
        load_config(name, options)


@pytest.mark.parametrize(
    "options",
    [
        {"model.roi_head.mask_head.norm_cfg.type": "SyncBN"},
        {"model.roi_head.mask_head.norm_cfg": {"type": "SyncBN"}},
        {"model.roi_head.mask_head.norm_cfg": {"_delete_": True, "type": "SyncBN"}},
        {"model": {"roi_head": {"mask_head": {"norm_cfg": {"type": "SyncBN"}}}}},
    ],
)
def test_an_option_adds_a_part_that_the_model_lacks_and_changes_nothing_else(options):
    expected = load_config("loco_rank_cpu_masks").to_dict()
    assert expected["model"]["roi_head"]["mask_head"]["norm_cfg"] is None
    expected["model"]["roi_head"]["mask_head"]["norm_cfg"] = {"type": "SyncBN"}
    assert load_config("loco_rank_cpu_masks", options).to_dict() == expected
