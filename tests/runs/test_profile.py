import numpy as np
import pytest
import torch
from PIL import Image

from locodet import load_backbone
from locodet.backbones.file import read_backbone
from locodet.runs.profile import (
    count_multiply_adds,
    draw_features,
    principal_colours,
    profile_backbone,
)


def test_a_resnets_cost_is_torchvisions_published_one():
    assert count_multiply_adds(load_backbone("random:resnet50")) == pytest.approx(4.09e9, rel=2e-3)


def test_a_vits_cost_includes_attention():
    tokens, width = 197, 192
    block = 12 * tokens * width**2 + 2 * tokens**2 * width
    backbone = load_backbone("random:timm:vit_tiny_patch16_224")
    assert count_multiply_adds(backbone) == 12 * block + 196 * 3 * 16**2 * width


def test_red_green_and_blue_follow_the_three_largest_components():
    sources = torch.randn(4000, 5, generator=torch.Generator().manual_seed(0)).double()
    colours = principal_colours(7 + sources * torch.tensor([0.1, 4, 0.1, 9, 2]))
    for channel, source in enumerate([3, 1, 4]):
        assert np.corrcoef(colours[:, channel], sources[:, source])[0, 1] > 0.98


def test_a_picture_changes_where_the_photo_does():
    photo = Image.new("RGB", (448, 256), "navy")
    photo.paste("yellow", (0, 0, 224, 256))
    [drawn] = draw_features(load_backbone("random:resnet18-w8"), [photo])
    assert drawn.size == (28, 16)
    cells = np.asarray(drawn).astype(float)  # those near an edge also see the padding
    assert np.abs(cells[8, 7] - cells[7, 7]).max() <= 1
    assert np.abs(cells[8, 7] - cells[8, 21]).max() > 32


def test_a_picture_that_cannot_be_drawn_does_not_fail_the_run(backbone, tmp_path, capsys):
    assert (
        profile_backbone(read_backbone(backbone), [tmp_path / "gone.jpg"], None, tmp_path) is None
    )
    assert "gone.jpg" in capsys.readouterr().err
