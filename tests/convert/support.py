import pickle
from functools import cache
from pathlib import Path

import torch
import torchvision
from torchvision.models.feature_extraction import create_feature_extractor

from locodet.backbones.families import architecture_from_meta
from locodet.backbones.in_mmdet import build_in_mmdet
from locodet.backbones.resnet import ResNet
from tests.support import load, randomise_norms

IMAGE = torch.rand(2, 3, 64, 96, generator=torch.Generator().manual_seed(1))
STAGES = ["layer1", "layer2", "layer3", "layer4"]


@cache
def small(seed, depth=18):
    """A narrow ResNet's weights. Seed 0 is the right encoder, and the others are decoys."""
    torch.manual_seed(seed)
    return dict(randomise_norms(ResNet(depth, width=4).build_encoder()).state_dict())


def torchvision_network(name):
    return randomise_norms(torchvision.models.get_model(name)).eval()


def outputs_of(network, taps=STAGES):
    with torch.no_grad():
        return list(create_feature_extractor(network, taps)(IMAGE).values())


def in_mmdet(path):
    """The file's backbone, loaded by mmengine."""
    architecture = architecture_from_meta(load(path)["meta"]["arch"])
    network = build_in_mmdet(architecture, init_cfg=dict(type="Pretrained", checkpoint=str(path)))
    network.init_weights()
    network.eval()
    return network.requires_grad_(False)


def assert_holds(path, weights):
    found = load(path)["state_dict"]
    assert found.keys() == weights.keys()
    assert all(torch.equal(found[key], weights[key].to(found[key].dtype)) for key in weights)


def under(prefix, weights):
    return {prefix + key: value for key, value in weights.items()}


def by_index(weights):
    places = {"conv1": 0, "bn1": 1, "layer1": 4, "layer2": 5, "layer3": 6, "layer4": 7}
    parts = ((*key.split(".", 1), value) for key, value in weights.items())
    return {f"{places[first]}.{rest}": value for first, rest, value in parts}


def as_detectron2(weights):
    names = {f"layer{n}": f"res{n + 1}" for n in (1, 2, 3, 4)}
    names |= {f"bn{n}": f"conv{n}.norm" for n in (1, 2, 3)}
    names |= {"downsample.0": "shortcut", "downsample.1": "shortcut.norm"}
    renamed = {}
    for key, value in weights.items():
        if "num_batches" not in key:
            key = key if key.startswith("layer") else f"stem.{key}"
            for old, new in names.items():
                key = key.replace(old, new)
            renamed[key] = value
    return renamed


def as_caffe2(
    weights: dict[str, torch.Tensor], endings: tuple[str, ...]
) -> dict[str, torch.Tensor]:
    """Name a ResNet's tensors as blobs. ``endings`` are for BN's scale, shift and statistics."""
    norm_endings = dict(
        zip(("weight", "bias", "running_mean", "running_var"), endings, strict=False)
    )
    branches = {"conv1": "2a", "conv2": "2b", "conv3": "2c", "shortcut": "1"}
    blobs = {}
    for key, value in as_detectron2(weights).items():
        convolution, is_norm, tensor = key.removesuffix(".weight").partition(".norm")
        if key.startswith("stem"):
            blob = "res_conv1" if is_norm else "conv1"
        else:
            stage, block, name = convolution.split(".")
            blob = f"{stage}_{block}_branch{branches[name]}"
        tensor = tensor.removeprefix(".") or "weight"
        if not is_norm:
            blobs[f"{blob}_w"] = value
        elif tensor in norm_endings:
            blobs[f"{blob}_bn_{norm_endings[tensor]}"] = value
    return blobs


def with_fused_norms(weights: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Move each BN's statistics into its scale and shift."""
    fused = dict(weights)
    for key in weights:
        if key.endswith(".running_var"):
            norm = key.removesuffix(".running_var")
            mean, variance = weights[f"{norm}.running_mean"], weights[key]
            scale = weights[f"{norm}.weight"] / (variance + 1e-5).sqrt()
            fused[f"{norm}.weight"] = scale
            fused[f"{norm}.bias"] = weights[f"{norm}.bias"] - mean * scale
            fused[f"{norm}.running_mean"] = torch.zeros_like(mean)
            fused[key] = torch.ones_like(variance)
    return fused


def save_blobs(blobs: dict[str, torch.Tensor], path: Path, nested: bool = False) -> None:
    """Save as Detectron does: ImageNet models flat, and detectors under ``blobs``."""
    arrays = {key: value.numpy() for key, value in blobs.items()}
    path.write_bytes(pickle.dumps({"blobs": arrays} if nested else arrays, 2))


def save_pickle(weights, path, protocol=2, **extra):
    arrays = {key: value.numpy() for key, value in weights.items()}
    path.write_bytes(pickle.dumps({"model": arrays, **extra}, protocol))
