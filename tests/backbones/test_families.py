import pytest
import torch
from torch import nn

import pretrain
from locodet import UserError
from locodet.backbones.families import architecture_from_meta
from locodet.backbones.in_mmdet import build_in_mmdet
from locodet.backbones.resnet import PResNet, ResNet
from locodet.backbones.shufflenet import ShuffleNet, TorchvisionShuffleNet
from locodet.common.backbone_request import BackboneRequest
from locodet.convert import convert
from locodet.detection.backbone import choose_backbone
from locodet.detection.config import load_config
from locodet.results import make_table
from tests.convert.support import as_detectron2, under
from tests.support import TINY_RECIPE, load, randomise_norms

ARCHITECTURES = [
    ResNet(18, 4),  # mmdet's own, which sets the meaning of the options
    ResNet(18, 4, stem="cifar"),
    ResNet(50, 4, width_per_group=128),
    ShuffleNet(50, 4),
    ShuffleNet(50, 4, stem="cifar"),
    TorchvisionShuffleNet(16, 48),
    PResNet(50, 4),
]
each_architecture = pytest.mark.parametrize("arch", ARCHITECTURES, ids=lambda arch: arch.label)


def norms(network):
    return [m for m in network.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]


@each_architecture
def test_frozen_stages_freezes_all_that_leads_to_that_many_maps(arch):
    for stages in range(-1, 5):
        network = build_in_mmdet(arch, frozen_stages=stages, norm_eval=False)
        frozen = [weight.requires_grad for weight in network.parameters()]
        network.train()
        assert frozen == [weight.requires_grad for weight in network.parameters()]
        assert network.conv1.weight.requires_grad == (stages < 0)
        assert all(norm.training == norm.weight.requires_grad for norm in norms(network))
        learning = [output.requires_grad for output in network(torch.rand(2, 3, 64, 64))]
        # torchvision's ShuffleNet has only the stem before its first map.
        first = stages < (0 if arch.family == "shufflenet_v2" else 1)
        assert learning == [first, stages < 2, stages < 3, stages < 4]


@each_architecture
def test_norms_and_outputs_follow_their_options(arch):
    norm_cfg = dict(type="SyncBN", requires_grad=False, eps=1e-3)
    network = build_in_mmdet(arch, norm_cfg=norm_cfg, norm_eval=True, out_indices=(1, 3))
    network.train()
    found = {(type(n).__name__, n.training, n.weight.requires_grad, n.eps) for n in norms(network)}
    assert found == {("SyncBatchNorm", False, False, 1e-3)}
    shapes = [tuple(output.shape[1:]) for output in network(torch.rand(1, 3, 96, 160))]
    assert shapes == [(arch.channels[1], 12, 20), (arch.channels[3], 3, 5)]


@pytest.mark.parametrize(
    "arch",
    [*ARCHITECTURES, ResNet(50, 64, groups=32, width_per_group=4, stride_on="1x1")],
    ids=lambda arch: arch.label,
)
def test_the_plain_network_is_the_one_in_mmdet_and_keeps_the_contract(arch):
    plain, in_detector = randomise_norms(arch.build()).eval(), build_in_mmdet(arch)
    in_detector.load_state_dict(plain.state_dict())
    in_detector.eval()
    images = torch.rand(1, 3, 70, 100)
    torch.testing.assert_close(plain(images), in_detector(images), rtol=0, atol=0)
    arch.check_maps(images, plain(images))
    assert arch.count_parameters() == sum(weight.numel() for weight in in_detector.parameters())
    assert architecture_from_meta(arch.as_meta()) == arch


@pytest.mark.parametrize(
    ("arch", "stages"), [(ShuffleNet(50, 4), (0, 1, 2, 3)), (PResNet(50, 4), (0, 2, 3, 5))]
)
def test_the_maps_are_the_pretrainers_stage_outputs(arch, stages):
    encoder, network = randomise_norms(arch.build_encoder()).eval(), arch.build().eval()
    network.load_state_dict(encoder.state_dict())
    images = torch.rand(1, 3, 96, 128)
    for stage, found in zip(stages, network(images), strict=True):
        expected = nn.functional.interpolate(
            encoder(images)[stage], found.shape[2:], mode="bilinear"
        )
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("size", [(224, 224), (256, 416), (800, 1216)])
def test_presnets_maps_line_up_with_the_image(size):
    """With weights that pass two channels through, each map shows where it looks."""
    network = build_in_mmdet(PResNet(50, 4)).eval().requires_grad_(False)
    for name, module in network.named_modules():
        if name == "conv1" or name.endswith("downsample.0"):  # residual branches start at zero
            nn.init.dirac_(module.weight)
    network.maxpool = nn.AvgPool2d(3, stride=2, padding=1)  # the maximum of a ramp is at its edge
    centres = torch.stack(torch.meshgrid(*map(torch.arange, size), indexing="ij")) + 0.5
    for level, found in enumerate(network(torch.cat([centres, centres[:1]])[None])):
        stride = 4 * 2**level
        expected = nn.functional.avg_pool2d(centres, stride)  # where RoIAlign takes a cell to be
        offsets = (found[0, :2] - expected)[:, 2:-2, 2:-2]
        # The stem's own offset, which every ResNet has, is -1.5 pixels.
        assert (offsets + 1.5).abs().max() < 0.1


@pytest.mark.parametrize(
    ("change", "label"),
    [
        ({"depth": 50}, "resnet50-w8"),
        ({"stem": "cifar"}, "resnet18-w8-cifar"),
        ({"arch": "shufflenet", "depth": 50}, "shufflenet50-w8"),
        ({"arch": "presnet", "depth": 50}, "presnet50-w8"),
    ],
)
def test_from_pretraining_to_a_frozen_detector(tiny_run, scenes, tmp_path, change, label):
    recipe = pretrain.load_recipe("loco_quick", {**TINY_RECIPE, **change})
    checkpoint = pretrain.train(recipe, scenes / "train", tmp_path / "pretraining")
    convert(checkpoint, tmp_path / "b.pth")
    result = tiny_run(tmp_path / "run", backbone=tmp_path / "b.pth")  # at 144x96 pixels
    assert (result["arch"], result["training"]["images_evaluated"]) == (label, 3)
    assert not any("backbone" in item["setting"] for item in result["departures"])
    detector = load(tmp_path / "run/last.pth")["state_dict"]
    for key, tensor in load(checkpoint)["encoder"].items():
        assert torch.equal(detector[f"backbone.{key}"], tensor)


def test_a_checkpoint_is_converted_on_the_way(tiny_run, checkpoint, finished_run, tmp_path):
    result = tiny_run(tmp_path, backbone=checkpoint)
    assert result["backbone"]["file"] == "converted_backbone.pth"
    assert tiny_run(finished_run, resume=True)["fingerprint"] == result["fingerprint"]


def test_a_foreign_checkpoints_convention_and_doubts_reach_the_run(tiny_run, tmp_path):
    weights = randomise_norms(ResNet(50, width=8).build_encoder()).state_dict()
    weights = under("backbone.bottom_up.", as_detectron2(weights))
    torch.save({"model": weights}, tmp_path / "d2.pth")
    assert tiny_run(tmp_path / "run", backbone=tmp_path / "d2.pth")["arch"] == "resnet50-w8-caffe"
    model = load_config(tmp_path / "run/resolved_config.py").model
    preprocessor = model.data_preprocessor
    assert (model.backbone.style, preprocessor.bgr_to_rgb) == ("caffe", False)
    assert (preprocessor.mean[0], preprocessor.std) == (103.53, [1, 1, 1])
    assert "suggest standardised input" in make_table(tmp_path / "run")


@pytest.mark.parametrize("label", ["resnet18-w8-cifar", "shufflenet50-w16", "presnet50-w16"])
def test_a_random_backbone_of_each_kind_has_features_of_a_usable_size(label):
    chosen = choose_backbone(
        load_config("loco_quick_frozen"), BackboneRequest.of(f"random:{label}")
    )
    assert chosen.backbone.architecture.label == label
    network = build_in_mmdet(chosen.backbone.architecture)
    network.load_state_dict(chosen.backbone.state_dict)
    network.eval()
    for output in network(torch.randn(2, 3, 96, 96)):
        assert 0.03 < output.std((2, 3)).mean() < 1e4  # BN's epsilon would swamp less


@pytest.mark.parametrize("label", ["vit", "shufflenet18"])
def test_an_unknown_random_backbone_is_refused(label):
    with pytest.raises(UserError, match="There is no"):
        choose_backbone(load_config("loco_quick_frozen"), BackboneRequest.of(f"random:{label}"))
