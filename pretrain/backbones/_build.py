"""The encoder that a recipe names."""

from pretrain._recipe import Recipe
from pretrain.backbones._base import Backbone
from pretrain.backbones._presnet import PResNet
from pretrain.backbones._resnet import ResNet
from pretrain.backbones._shufflenet import ShuffleNet


def build_backbone(recipe: Recipe) -> Backbone:
    if recipe.arch == "resnet":
        return ResNet(recipe.depth, recipe.width, recipe.stem)
    return {"shufflenet": ShuffleNet, "presnet": PResNet}[recipe.arch](recipe.width, recipe.stem)
