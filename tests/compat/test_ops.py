import numpy as np
import pytest
import torch
from mmcv import ops
from mmdet.structures.mask import BitmapMasks

from locodet import UserError
from locodet.compat import HAS_COMPILED_OPERATORS
from tests.support import python

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
stand_in = pytest.mark.skipif(HAS_COMPILED_OPERATORS, reason="mmcv's own operators are there")


@pytest.mark.parametrize("device", DEVICES)
def test_roi_align_averages_a_ramp_to_its_bin_centres(device):
    y, x = torch.meshgrid(torch.arange(16.0), torch.arange(20.0), indexing="ij")
    features = torch.stack([0 * x, x + 100 * y])[:, None].to(device)
    rois = torch.tensor([[1.0, 4, 8, 16, 16]], device=device)  # cells 2 to 8 across, 4 to 8 down
    pooled = ops.RoIAlign((2, 3), spatial_scale=0.5)(features, rois)
    expected = torch.tensor([2.5, 4.5, 6.5]) + 100 * torch.tensor([[4.5], [6.5]])
    torch.testing.assert_close(pooled[0, 0].cpu(), expected)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("mode", ["avg", *(["max"] if HAS_COMPILED_OPERATORS else [])])
def test_roi_align_gives_the_same_from_a_channels_last_map(device, mode):
    features, rois = torch.rand(1, 4, 9, 9, device=device), torch.tensor([[0.0, 1, 2, 7, 8]])
    other = features.contiguous(memory_format=torch.channels_last)
    layer = ops.RoIAlign(2, pool_mode=mode)
    torch.testing.assert_close(layer(other, rois.to(device)), layer(features, rois.to(device)))


@pytest.mark.parametrize("aligned", [True, False])
def test_roi_align_gradient_matches_finite_differences(aligned):
    features = torch.rand(2, 2, 6, 7, dtype=torch.float64, requires_grad=True)
    rois = features.new_tensor([[0, 1.2, 0.7, 9.5, 8.1], [1, -2, 3, 20, 9]])
    layer = ops.RoIAlign((2, 3), spatial_scale=0.5, aligned=aligned)
    assert torch.autograd.gradcheck(lambda x: layer(x, rois), features)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("offset", "kept"), [(0, [1, 0, 2]), (1, [1, 2])])
def test_nms(device, offset, kept):
    # The first two overlap by 1/3, or by 1/2 when a box includes its last pixel.
    boxes = torch.tensor([[0.0, 0, 2, 2], [1, 0, 3, 2], [9, 9, 12, 12]], device=device)
    _, indices = ops.nms(boxes, boxes.new_tensor([0.8, 0.9, 0.1]), 0.4, offset=offset)
    assert indices.tolist() == kept


def test_mask_targets_reach_roi_align_too():
    mask = np.zeros((1, 8, 8), np.uint8)
    mask[0, :, 4:] = 1
    boxes = np.array([[0, 0, 8, 8]], np.float32)
    cropped = BitmapMasks(mask, 8, 8).crop_and_resize(boxes, (2, 2), np.array([0]))
    assert cropped.masks.tolist() == [[[0, 1], [0, 1]]]


@stand_in
def test_other_operators_name_the_fix():
    with pytest.raises(UserError, match=r"softnms.*compiled mmcv"):
        ops.soft_nms(torch.rand(2, 4), torch.rand(2))
    with pytest.raises(UserError, match="pool_mode='max'"):
        ops.RoIAlign(2, pool_mode="max")(torch.rand(1, 1, 4, 4), torch.zeros(1, 5))


# Like a compiled mmcv, it has operators of its own. They only say what they were given.
EXTENSION = """
def __getattr__(name):
    if name.startswith("__"):
        raise AttributeError(name)
    return lambda first, *args, **kwargs: print(name, first.is_contiguous())
"""


def with_extension(folder, extension, code):
    (folder / "_ext.py").write_text(extension)
    start = "import sys, mmcv; mmcv.__path__.insert(0, sys.argv[1]); import locodet.compat as c\n"
    return python("-c", f"{start}print(c.HAS_COMPILED_OPERATORS)\n{code}", folder)


def test_an_extension_that_does_not_load_is_named_and_left_out(tmp_path):
    done = with_extension(tmp_path, "raise ImportError('bad symbol')", "")
    assert done.stdout.strip() == "False"
    assert "bad symbol" in done.stderr


def test_a_users_own_extension_supplies_only_what_torchvision_lacks(tmp_path):
    code = """
import torch
from mmcv import ops
maps = torch.tensor([1.0, 2.0]).repeat(1, 4, 4, 1).permute(0, 3, 1, 2).requires_grad_()
rois = torch.tensor([[0.0, 1, 1, 3, 3]])
pooled = ops.RoIAlign(1)(maps, rois)
pooled.sum().backward()
print(pooled.flatten().tolist(), maps.grad.sum().item())
print(ops.nms(rois[:, 1:].double(), torch.ones(1).double(), 0.5)[1].tolist())
ops.RoIAlign(1, pool_mode="max")(maps, rois).sum().backward()
"""
    assert with_extension(tmp_path, EXTENSION, code).stdout.splitlines() == [
        "True",
        "[1.0, 2.0] 2.0",
        "[0]",
        "roi_align_forward True",
        "roi_align_backward True",
    ]
