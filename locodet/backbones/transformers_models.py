"""The image encoders of transformers. Each type of model is a row of ``_KINDS``."""

import inspect
import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from locodet.backbones.architecture import VIT_STRIDE
from locodet.backbones.library import LibraryArchitecture, LibraryNetwork, with_least_padding
from locodet.common.errors import UserError


class _Kind(NamedTuple):
    # "tokens": a plain ViT. "stages": hidden states in NCHW. "windows": a Swin Transformer.
    output: str
    overrides: dict[str, bool | float] = {}  # noqa: RUF012  (of its config)
    final_norm: str = "layernorm"  # of a plain ViT
    norms_patches: bool = True  # whether it applies that to more than its class token
    unused: str | None = None  # a part that only the pooled output passes through
    ends_in_tokens: bool = False  # whether its output is its last stage as tokens, after a norm


_KINDS = {
    "vit": _Kind("tokens"),
    "deit": _Kind("tokens"),
    "vit_mae": _Kind("tokens", overrides={"mask_ratio": 0.0}),
    "vit_msn": _Kind("tokens"),
    "ijepa": _Kind("tokens"),
    "dinov2": _Kind("tokens"),
    "dinov2_with_registers": _Kind("tokens"),
    "dinov3_vit": _Kind("tokens", final_norm="norm"),
    "clip_vision_model": _Kind("tokens", final_norm="post_layernorm", norms_patches=False),
    "siglip_vision_model": _Kind(
        "tokens", overrides={"vision_use_head": False}, final_norm="post_layernorm"
    ),
    "siglip2_vision_model": _Kind(
        "tokens", overrides={"vision_use_head": False}, final_norm="post_layernorm"
    ),
    "beit": _Kind("tokens"),
    "resnet": _Kind("stages"),
    "regnet": _Kind("stages"),
    "convnext": _Kind("stages", unused="layernorm"),
    "convnextv2": _Kind("stages", unused="layernorm"),
    "dinov3_convnext": _Kind("stages", ends_in_tokens=True),
    "swin": _Kind("windows"),
    "swinv2": _Kind("windows"),
}
MODEL_TYPES = tuple(_KINDS)

# Settings that do not describe the network. With some, transformers would fetch code and run it.
_NOT_OF_THE_NETWORK = (
    *(
        "architectures",
        "id2label",
        "label2id",
        "num_labels",
        "problem_type",
        "transformers_version",
    ),
    *(
        "dtype",
        "torch_dtype",
        "return_dict",
        "torchscript",
        "output_attentions",
        "output_hidden_states",
    ),
    *("auto_map", "custom_pipelines", "quantization_config", "kernel_config", "use_kernels"),
)


@dataclass(frozen=True, kw_only=True)
class TransformersModel(LibraryArchitecture):
    config: dict[str, Any]  # the model's config.json, after ``network_settings``

    family = "transformers"

    @property
    def label(self) -> str:
        name = self.config["model_type"].removesuffix("_vision_model")
        if self.patch:
            return self.with_layer(f"{name}-{self.channels[0]}x{self.blocks}-p{self.patch}")
        label = f"{name}-{self.channels[-1]}x{self.blocks}"
        if "window_size" in self.config:
            label += f"-window{self.config['window_size']}"
        if "layer_type" in self.config:  # tells RegNetX from RegNetY
            label += f"-{self.config['layer_type']}"
        return label

    def build(self) -> nn.Module:
        settings = dict(self.config)
        if self.layer is not None:
            settings["num_hidden_layers"] = self.layer
            for key in ("stage_names", "out_features", "out_indices"):  # they name later layers
                settings.pop(key, None)
        model_class, config, options = model_recipe(settings)
        network = TransformersNetwork(model_class(config, **options).eval())
        network.earlier_layers = self.earlier_layers or []
        return network


def network_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The part of a config.json that describes the network, as plain data."""
    kept = {
        key: value
        for key, value in settings.items()
        if key not in _NOT_OF_THE_NETWORK
        and not key.startswith("_")
        and "implementation" not in key
    }
    return json.loads(json.dumps(kept, sort_keys=True))


def model_recipe(settings: dict[str, Any]) -> tuple[Any, Any, dict[str, bool]]:
    """The library's own class for these settings, its config, and its constructor's options."""
    import transformers

    settings = network_settings(settings)  # again, since a backbone file may come from anyone
    model_type = settings.pop("model_type", None)
    if model_type not in _KINDS or model_type not in transformers.CONFIG_MAPPING:
        raise UserError(
            f"transformers {transformers.__version__} has no image encoder {model_type!r} "
            "that locodet knows."
        )
    try:
        config = transformers.CONFIG_MAPPING[model_type](
            **{**settings, **_KINDS[model_type].overrides}
        )
    except Exception as error:  # its validators have error types of their own
        raise UserError(f"transformers cannot read this {model_type} config: {error}") from error
    model_class: Any = transformers.MODEL_MAPPING[type(config)]
    has_pooler = "add_pooling_layer" in inspect.signature(model_class).parameters
    return model_class, config, {"add_pooling_layer": False} if has_pooler else {}


class TransformersNetwork(LibraryNetwork):
    model: Any

    def __init__(self, model: Any) -> None:
        self.kind = _KINDS[model.config.model_type]
        patch = model.config.patch_size if self.kind.output == "tokens" else 0
        if not isinstance(patch, int):
            raise UserError(f"A ViT's patch_size must be one number, not {patch}.")
        super().__init__(model, patch)
        if self.kind.unused:
            setattr(model, self.kind.unused, nn.Identity())
        self._options: dict[str, bool | Tensor] = {}  # of the model's forward
        if "interpolate_pos_encoding" in inspect.signature(model.forward).parameters:
            self._options["interpolate_pos_encoding"] = True

    def extract(self, pixels: Tensor) -> list[Tensor]:
        if self.kind.output == "tokens":
            return self._patch_tokens(pixels)
        if self.kind.output == "windows":
            is_second = self.model.config.model_type == "swinv2"
            return self._swinv2_stages(pixels) if is_second else self._swin_stages(pixels)
        output = self.model(pixels, output_hidden_states=True)
        _stem, *stages = output.hidden_states
        if self.kind.ends_in_tokens:  # of which the first is the pooled one
            stages[-1] = output.last_hidden_state[:, 1:].transpose(1, 2).reshape(stages[-1].shape)
        return stages

    def stage_modules(self) -> list[list[str]]:
        if self.kind.output == "windows":
            raise UserError(
                "in transformers' Swin, the size of the map passes from block to block beside the "
                "tokens. timm's Swin can be cut"
            )
        holder = next(name for name, _ in self.named_modules() if name.endswith(".stages"))
        return [[f"{holder}.{name}"] for name, _ in self.get_submodule(holder).named_children()]

    def _patch_tokens(self, pixels: Tensor) -> list[Tensor]:
        rows, columns = (side // self.patch for side in pixels.shape[2:])
        options = dict(self._options)
        if self.model.config.model_type == "vit_mae":  # it sorts its patches by this noise
            order = torch.arange(rows * columns, dtype=torch.float32, device=pixels.device)
            options["noise"] = order.expand(len(pixels), -1)
        if self.model.config.model_type == "siglip2_vision_model":  # it takes a row of patches
            grid = pixels.unflatten(2, (rows, -1)).unflatten(4, (columns, -1))  # N, C, R, p, K, p
            pixels = grid.permute(0, 2, 4, 3, 5, 1).flatten(3).flatten(1, 2)
            options["pixel_attention_mask"] = pixels.new_ones(pixels.shape[:2], dtype=torch.long)
            shape = torch.tensor([rows, columns], device=pixels.device)
            options["spatial_shapes"] = shape.expand(len(pixels), -1)
        output = self.model(pixels, output_hidden_states=bool(self.earlier_layers), **options)
        norm = self.model.get_submodule(self.kind.final_norm)
        last = output.last_hidden_state
        by_layer = [norm(output.hidden_states[layer]) for layer in self.earlier_layers]
        by_layer.append(last if self.kind.norms_patches else norm(last))
        patches = [tokens[:, -rows * columns :] for tokens in by_layer]  # other tokens come first
        return [own.transpose(1, 2).unflatten(2, (rows, columns)).contiguous() for own in patches]

    def _swin_stages(self, pixels: Tensor) -> list[Tensor]:
        """Each stage's output before it is downsampled, and the last after the final norm."""
        # On a map no larger than a window, a block of transformers 5 gives up its shift for good,
        # which would change the features of later images. On a smaller one it fails.
        blocks = [module for module in self.model.modules() if hasattr(module, "shift_size")]
        before = [(block.shift_size, block.window_size) for block in blocks]
        smallest_map = -(-min(pixels.shape[2:]) // 32)
        try:
            output = self.model(
                pixels,
                output_hidden_states=True,
                output_hidden_states_before_downsampling=True,
                always_partition=smallest_map < self.model.config.window_size,
                **self._options,
            )
        finally:
            for block, sizes in zip(blocks, before, strict=True):
                block.shift_size, block.window_size = sizes
        _stem, *stages, last = output.reshaped_hidden_states
        return [*stages, output.last_hidden_state.transpose(1, 2).reshape(last.shape)]

    def _swinv2_stages(self, pixels: Tensor) -> list[Tensor]:
        """The same for the second version, of which only the encoder gives those outputs."""
        tokens, grid = self.model.embeddings(pixels, **self._options)
        output = self.model.encoder(
            tokens, grid, output_hidden_states=True, output_hidden_states_before_downsampling=True
        )
        _stem, *stages, last = output.reshaped_hidden_states
        normed = self.model.layernorm(output.last_hidden_state)
        return [*stages, normed.transpose(1, 2).reshape(last.shape)]


def measure(settings: dict[str, Any], network: TransformersNetwork) -> TransformersModel:
    """Find out, by running it, how a model gives its maps. Raises if it cannot."""
    config = network.model.config
    draft = TransformersModel(
        config=network_settings(settings),
        map_channels=[],
        patch=network.patch,
        blocks=config.num_hidden_layers if network.patch else sum(config.depths),
    )
    try:
        return with_least_padding(draft, network, (VIT_STRIDE,) if network.patch else (1, 32))
    except Exception as error:  # models refuse a size with errors of any type
        raise UserError(
            f"This {config.model_type} gives neither one map of patches nor four at the strides 4, "
            f"8, 16 and 32, on images of any size ({error})."
        ) from error
