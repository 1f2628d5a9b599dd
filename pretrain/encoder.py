"""The encoder that a recipe names."""

from locodet.backbones.presnet import PResNet
from locodet.backbones.resnet import ResNet
from locodet.backbones.shufflenet import ShuffleNet
from locodet.backbones.staged import Backbone
from pretrain.recipe import Recipe


def build_backbone(recipe: Recipe) -> Backbone:
    if recipe.arch == "resnet":
        return ResNet(recipe.depth, recipe.width, recipe.stem)
    return {"shufflenet": ShuffleNet, "presnet": PResNet}[recipe.arch](recipe.width, recipe.stem)
