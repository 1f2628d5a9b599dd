"""Small models of each family with random weights, saved by their own library."""

import json

import timm
import torch
import transformers
from timm.models._hub import save_for_hf
from torch.nn import functional

from tests.support import randomise_norms

MEAN, STD = (0.4, 0.5, 0.6), (0.2, 0.25, 0.3)  # nobody's default
VIT = dict(hidden_size=32, num_hidden_layers=3, num_attention_heads=2, intermediate_size=64)
TEXT = dict(
    hidden_size=16,
    num_hidden_layers=1,
    num_attention_heads=2,
    intermediate_size=16,
    vocab_size=9,
    bos_token_id=1,
    eos_token_id=2,
    pad_token_id=0,
)
STAGES = dict(hidden_sizes=[8, 16, 32, 64], depths=[1, 1, 2, 1])
RESNET = dict(embedding_size=8, hidden_sizes=[32, 64, 128, 256], depths=[3, 4, 6, 3])

# By name: the class that is saved, with a head where the library has one, and its config.
TRANSFORMERS = {
    "vit": ("ViTForImageClassification", dict(VIT, image_size=64)),
    "dino": ("ViTModel", dict(VIT, image_size=64, patch_size=8)),
    "deit": ("DeiTForImageClassificationWithTeacher", dict(VIT, image_size=64)),
    "mae": (
        "ViTMAEForPreTraining",
        dict(
            VIT,
            image_size=64,
            decoder_hidden_size=16,
            decoder_num_hidden_layers=1,
            decoder_intermediate_size=16,
        ),
    ),
    "msn": ("ViTMSNModel", dict(VIT, image_size=64)),
    "ijepa": ("IJepaModel", dict(VIT, image_size=56, patch_size=14)),
    "dinov2": ("Dinov2ForImageClassification", dict(VIT, image_size=56, patch_size=14)),
    "dinov2_registers": ("Dinov2WithRegistersModel", dict(VIT, image_size=56, patch_size=14)),
    "dinov3": ("DINOv3ViTModel", dict(VIT, image_size=64, num_register_tokens=4)),
    "clip": (
        "CLIPModel",
        dict(text_config=TEXT, vision_config=dict(VIT, image_size=64, patch_size=32)),
    ),
    "clip_tower": ("CLIPVisionModelWithProjection", dict(VIT, image_size=56, patch_size=14)),
    "siglip": (
        "SiglipModel",
        dict(text_config=TEXT, vision_config=dict(VIT, image_size=60, patch_size=14)),
    ),
    "siglip2": (
        "Siglip2Model",
        dict(text_config=TEXT, vision_config=dict(VIT, num_patches=16, patch_size=16)),
    ),
    "beit": (
        "BeitForImageClassification",
        dict(VIT, image_size=64, use_relative_position_bias=True),
    ),
    "beit_masked": (
        "BeitForMaskedImageModeling",
        dict(VIT, image_size=64, use_shared_relative_position_bias=True, use_mask_token=True),
    ),
    "dinov3_convnext": ("DINOv3ConvNextModel", STAGES),
    "swinv2": (
        "Swinv2ForImageClassification",
        dict(embed_dim=8, depths=[2] * 4, num_heads=[1] * 4, window_size=2, image_size=128),
    ),
    "convnext": ("ConvNextForImageClassification", STAGES),
    "convnextv2": ("ConvNextV2ForImageClassification", STAGES),
    "regnet": ("RegNetForImageClassification", dict(STAGES, embedding_size=8, groups_width=8)),
    "resnet26": ("ResNetForImageClassification", dict(RESNET, depths=[2, 2, 2, 2])),
    "swin": (
        "SwinForImageClassification",
        dict(embed_dim=8, depths=[2] * 4, num_heads=[1] * 4, window_size=2, image_size=64),
    ),
}
TINY = dict(embed_dim=32, depth=3, num_heads=2)
TIMM = {
    "vit_tiny_patch16_224": dict(TINY, img_size=64),
    "deit_tiny_distilled_patch16_224": dict(TINY, img_size=64),
    "vit_small_patch14_dinov2": dict(TINY, img_size=56),
    "vit_small_patch14_reg4_dinov2": dict(TINY, img_size=56),
    "vit_small_patch16_dinov3": dict(TINY, img_size=64),
    "vit_base_patch32_clip_224": dict(TINY, img_size=64),
    "vit_base_patch16_siglip_224": dict(TINY, img_size=64),
    "convnext_atto": dict(dims=[8, 16, 32, 64], depths=[1, 1, 2, 1]),
    "swin_tiny_patch4_window7_224": dict(embed_dim=8, depths=[2] * 4, num_heads=[1] * 4),
    "iformer_t": {},  # has parts named "module"
    "regnety_002": {},
    "resnet50d": dict(channels=[8, 8, 16, 16], stem_width=8),
}


@torch.no_grad()
def shaken(model):
    """Fresh models have constant norms, biases and tokens, which would hide a lost tensor."""
    for weight in model.parameters():
        weight += 0.05 * torch.randn_like(weight) * (weight.ndim != 4)
    return randomise_norms(model).eval()


def save_transformers(folder, class_name, settings, **options):
    torch.manual_seed(0)
    model_class = getattr(transformers, class_name)
    model = shaken(model_class(model_class.config_class(**settings)))
    model.save_pretrained(folder, **options)
    processor = {"image_mean": MEAN, "image_std": STD}
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    return model


def save_timm(folder, name, arguments):
    torch.manual_seed(0)
    overlay = {"mean": MEAN, "std": STD}
    model = shaken(timm.create_model(name, pretrained_cfg_overlay=overlay, **arguments))
    save_for_hf(model, folder, model_args=arguments, safe_serialization=True)
    return model


def save(folder, name):
    if name in TIMM:
        return save_timm(folder, name, TIMM[name])
    return save_transformers(folder, *TRANSFORMERS[name])


def model_input(images, multiple=1, patch=16, mean=MEAN, std=STD):
    """As the manual describes it: normalised, padded with zeros, and resized by patch / 16."""
    x = (images - torch.tensor(mean).view(3, 1, 1)) / torch.tensor(std).view(3, 1, 1)
    x = functional.pad(x, (0, -x.shape[3] % multiple, 0, -x.shape[2] % multiple))
    if patch == 16:
        return x
    size = [side * patch // 16 for side in x.shape[2:]]
    return functional.interpolate(x, size, mode="bicubic", antialias=True)


def as_tokens(features):
    return features.flatten(2).transpose(1, 2)
