"""Small backbones with random weights, and a look at the gradients that a step applies."""

from dataclasses import replace
from functools import cache

import torch

from locodet.backbones import timm_models, transformers_models
from locodet.backbones.families import architecture_from_label
from locodet.backbones.file import untrained_backbone
from tests.support import randomise_norms

SIZE = 64
_INPUT = {"mean": [100, 120, 140], "std": [50.0, 60.0, 70.0], "channel_order": "bgr"}
_TINY = dict(embed_dim=16, depth=8, num_heads=2, img_size=SIZE)
_TIMM = {
    "timm vit": ("vit_tiny_patch16_224", _TINY),
    "timm rotary vit": ("vit_small_patch16_dinov3", _TINY),
    "timm convnext": ("convnext_atto", dict(dims=[8, 16, 24, 32], depths=[2, 2, 3, 2])),
    "timm resnet-d": ("resnet26d", dict(channels=[4, 4, 8, 8], stem_width=4)),
    "timm swin": (
        "swin_tiny_patch4_window7_224",
        dict(embed_dim=8, depths=[2] * 4, num_heads=[1] * 4),
    ),
}
_VIT = dict(
    hidden_size=16, num_hidden_layers=8, num_attention_heads=2, intermediate_size=32, image_size=64
)
_STAGES = dict(hidden_sizes=[8, 16, 24, 32], depths=[1, 2, 2, 1])
_TRANSFORMERS = {
    "dinov2": dict(_VIT, model_type="dinov2", patch_size=14, image_size=56),
    "clip": dict(_VIT, model_type="clip_vision_model", patch_size=16),
    "dinov3": dict(_VIT, model_type="dinov3_vit", num_register_tokens=4),
    "mae": dict(_VIT, model_type="vit_mae"),
    "beit": dict(_VIT, model_type="beit", use_relative_position_bias=True),
    "beit with a shared bias": dict(
        _VIT, model_type="beit", use_shared_relative_position_bias=True
    ),
    "convnext": dict(_STAGES, model_type="convnext"),
    "regnet": dict(_STAGES, model_type="regnet", embedding_size=8, groups_width=8),
    "swin": dict(model_type="swin", embed_dim=8, depths=[2] * 4, num_heads=[1] * 4, window_size=2),
}


@cache
def small_backbone(name):
    if name in _TIMM:
        architecture = timm_models.measure(*_TIMM[name])
    elif name in _TRANSFORMERS:
        model_class, config, options = transformers_models.model_recipe(_TRANSFORMERS[name])
        network = transformers_models.TransformersNetwork(model_class(config, **options).eval())
        architecture = transformers_models.measure(config.to_dict(), network)
    else:
        architecture = architecture_from_label("resnet18-w4")
    backbone = untrained_backbone(architecture, 0, _INPUT)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        network = randomise_norms(backbone.build())
        for weight in network.parameters():
            weight += 0.05 * torch.randn_like(weight)
    meta = replace(backbone.meta, method="small", source_sha256=name)
    weights = dict(network.state_dict())
    return replace(backbone, state_dict=weights, meta=meta, features=None).with_digest()


def applied_gradients(state):
    """A dictionary that gets each weight's gradient by name, before an update frees it."""
    gradients = {}

    def note(*_):
        for name, weight in state.model.named_parameters():
            if weight.grad is not None:
                gradients[name] = weight.grad.cpu()

    state._optimizer.register_step_pre_hook(note)
    return gradients
