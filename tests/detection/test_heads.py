"""What the neck and heads of ``loco rank`` must not see: the batch, and the size of features."""

import pytest
import torch
from mmdet.registry import MODELS
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import init_default_scope

from locodet.detection.config import bundled_configs, load_config
from locodet.detection.pyramid import GATED_PYRAMID, PYRAMID

RANKING = [name for name in bundled_configs() if name.startswith("loco_rank_")]
SIDES = {"FPN": (16, 8, 4, 2), PYRAMID: (4,), GATED_PYRAMID: (4, 4, 4, 4)}  # of the maps
CHANNELS = 24


def neck_and_maps(protocol, kind):
    init_default_scope("mmdet")
    torch.manual_seed(0)
    stated = {**load_config(protocol).model.neck, "in_channels": [CHANNELS] * len(SIDES[kind])}
    neck = revert_sync_batchnorm(MODELS.build({**stated, "type": kind})).train()
    return neck, [torch.randn(2, CHANNELS, side, side) for side in SIDES[kind]]


def depends_on_the_batch(module, inputs):
    """Whether the first item's outputs change when the second item does."""
    changed = [torch.stack([first, second + 3]) for first, second in inputs]
    pairs = zip(module(inputs), module(changed), strict=True)
    return any(not torch.allclose(before[0], after[0], atol=1e-5) for before, after in pairs)


@pytest.mark.parametrize("kind", SIDES)
@pytest.mark.parametrize("protocol", [*RANKING, "loco_quick_frozen"])
def test_in_training_an_images_maps_do_not_depend_on_its_batch(protocol, kind):
    assert depends_on_the_batch(*neck_and_maps(protocol, kind)) == (protocol not in RANKING)


@pytest.mark.parametrize("protocol", ["loco_rank_cpu_masks", "loco_rank_gpu_masks"])
def test_nor_do_the_answers_for_a_region(protocol):
    init_default_scope("mmdet")
    heads = load_config(protocol).model.roi_head
    box_head, mask_head = (MODELS.build(own).train() for own in (heads.bbox_head, heads.mask_head))
    regions = [torch.randn(2, box_head.in_channels, 7, 7)]
    assert not depends_on_the_batch(lambda own: [*box_head(*own), mask_head(*own)], regions)


@pytest.mark.parametrize("kind", ["FPN", GATED_PYRAMID])
def test_the_size_of_each_of_a_backbones_maps_does_not_matter(kind):
    neck, maps = neck_and_maps("loco_rank_cpu_masks", kind)
    resized = [own * factor for own, factor in zip(maps, (0.3, 1, 30, 1000), strict=True)]
    torch.testing.assert_close(neck(resized), neck(maps), rtol=0, atol=0.01)
