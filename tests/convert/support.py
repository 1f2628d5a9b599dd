import pickle
from functools import cache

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


def save_pickle(weights, path, protocol=2, **extra):
    arrays = {key: value.numpy() for key, value in weights.items()}
    path.write_bytes(pickle.dumps({"model": arrays, **extra}, protocol))
