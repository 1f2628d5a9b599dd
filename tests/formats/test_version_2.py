"""Backbone files of timm's and transformers' networks. Never regenerate those in v2/.

They are ViTs of width 4 with two blocks and random weights.
"""

from pathlib import Path

import pytest
import torch

from locodet import load_backbone
from locodet.backbones.file import read_backbone


@pytest.mark.parametrize(
    ("name", "sha256", "cell"),
    [
        ("timm", "a5f544522e788d1a", [1.21562, -0.70010, -1.12262, 0.68613]),
        ("transformers", "035b5272da5e6749", [1.19180, -1.29940, 0.80145, -0.61098]),
    ],
)
def test_a_backbone_file_keeps_its_hash_and_its_features(name, sha256, cell):
    path = Path(__file__).parent / "v2" / f"{name}.pth"
    assert read_backbone(path).sha256()[:16] == sha256
    [features] = load_backbone(path)(torch.linspace(0, 1, 3 * 32 * 48).view(1, 3, 32, 48))
    assert features[0, :, 1, 2].tolist() == pytest.approx(cell, abs=1e-3)
