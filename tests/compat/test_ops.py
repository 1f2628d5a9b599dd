import numpy as np
import pytest
import torch
from mmcv import ops
from mmdet.structures.mask import BitmapMasks

from locodet import UserError
from locodet.compat import OPERATORS
from tests.support import python

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
stand_in = pytest.mark.skipif(OPERATORS == "mmcv", reason="mmcv's own operators are in use")


@pytest.mark.parametrize("device", DEVICES)
def test_roi_align_averages_a_ramp_to_its_bin_centres(device):
    y, x = torch.meshgrid(torch.arange(16.0), torch.arange(20.0), indexing="ij")
    features = torch.stack([0 * x, x + 100 * y])[:, None].to(device)
    rois = torch.tensor([[1.0, 4, 8, 16, 16]], device=device)  # cells 2 to 8 across, 4 to 8 down
    pooled = ops.RoIAlign((2, 3), spatial_scale=0.5)(features, rois)
    expected = torch.tensor([2.5, 4.5, 6.5]) + 100 * torch.tensor([[4.5], [6.5]])
    torch.testing.assert_close(pooled[0, 0].cpu(), expected)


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


@pytest.mark.parametrize(
    ("extension", "expected", "warns"),
    [
        ("MARK = 1", "mmcv True", False),
        ("raise ImportError('bad symbol')", "torchvision False", True),
    ],
)
def test_a_users_own_extension_is_used_if_it_loads(tmp_path, extension, expected, warns):
    (tmp_path / "_ext.py").write_text(extension)
    done = python(
        "-c",
        "import sys, mmcv; mmcv.__path__.insert(0, sys.argv[1]); import locodet.compat as c;"
        "print(c.OPERATORS, 'MARK' in vars(sys.modules['mmcv._ext']))",
        tmp_path,
    )
    assert done.stdout.strip() == expected
    assert ("bad symbol" in done.stderr) == warns
