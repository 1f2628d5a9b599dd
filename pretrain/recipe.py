"""The settings of a pretraining run, and their YAML files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError, suggest
from locodet.common.files import StrPath
from locodet.common.settings import convert_fields, from_mapping, read_yaml

_RECIPES = Path(__file__).parent / "recipes"
# What "auto" stands for: each method's sharing and decoder.
_METHODS = {"simclr": ("end_to_end", "none"), "gim": ("none", "none"), "loco": ("stage", "block")}
_CHOICES = {
    "method": tuple(_METHODS),
    "sharing": ("auto", "none", "upper_only", "soft", "one_block", "two_blocks", "stage"),
    "decoder": ("auto", "none", "block", "block_no_downsampling", "two_blocks", "stage", "full"),
    "arch": ("resnet", "shufflenet", "presnet"),
    "stem": ("imagenet", "cifar"),
    "precision": ("float32", "bfloat16", "float16"),
}

# The fields that may change when a run resumes, and that tables ignore.
EXECUTION = (
    "workers",
    "batched_augmentation",
    "channels_last",
    "recompute_stem",
    "low_memory",
    "model_parallel",
)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults are the paper's ImageNet settings."""

    method: str = "loco"  # simclr, gim or loco
    sharing: str = "auto"  # what neighbouring units of LoCo share; auto is a whole stage
    tying: float = 1e-3  # weight of the L2 penalty in soft sharing
    res2_loss: bool = False  # give LoCo a further loss, on res2 alone
    decoder: str = "auto"  # layers before a decoder's MLP; auto is one block for LoCo, else none
    mlp_layers: int = 2  # linear layers in a decoder's MLP
    projection_dim: int = 128  # size of the space in which views are compared
    temperature: float = 0.1  # of the InfoNCE loss

    arch: str = "resnet"  # resnet, shufflenet or presnet
    depth: int = 50  # 18, 34, 50, 101 or 152 for a ResNet; the others have 50
    width: int = 64  # 64 is the standard network; 16 has a quarter of its channels
    stem: str = "imagenet"  # or cifar: 3x3, with no stride and no pooling

    image_size: int = 224  # side of a view, in pixels
    min_crop_area: float = 0.08  # smallest share of the image that a view shows
    max_crop_area: float = 1.0  # largest share
    jitter_strength: float = 1.0  # scales the colour jitter; 0 turns it off
    blur_probability: float = 0.5  # chance that a view is blurred

    epochs: int = 800
    warmup_epochs: int = 10  # linear warm-up, then cosine decay to zero
    batch_size: int = 4096  # images a step, over all processes; each gives two views
    learning_rate: float = 4.8  # peak rate of LARS; not rescaled with the batch
    weight_decay: float = 1e-6
    precision: str = "float32"  # or mixed precision with bfloat16 or float16

    seed: int = 0

    # How the work is done. The result depends on these only through rounding.
    workers: int = 8  # loader processes for each process
    batched_augmentation: bool = True  # colour and blur on the training device, not in the loader
    channels_last: bool = True  # as the memory format on a CPU, and in mixed precision
    recompute_stem: bool = True  # run the ImageNet stem twice, and keep none of its large maps
    low_memory: bool = False  # do that for every block: gradient checkpointing
    model_parallel: str = "no"  # or each process's number of stages, such as 2+2

    def __post_init__(self) -> None:
        convert_fields(self)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise UserError(f"There is no {name} {value!r}. {suggest(value, choices)}")
        stage_wide = sharing_of(self) in ("stage", "upper_only", "soft")
        for name, valid, rule in [
            ("sharing", self.method == "loco" or self.sharing == "auto", "auto except for LoCo"),
            (
                "tying",
                self.sharing == "soft" or self.tying == Recipe.tying,
                "unset without sharing=soft",
            ),
            ("res2_loss", stage_wide or not self.res2_loss, "false unless whole stages are shared"),
            (
                "decoder",
                self.method != "simclr" or self.decoder not in ("stage", "full"),
                "none or blocks for SimCLR",
            ),
            (
                "model_parallel",
                re.fullmatch(r"no|[1-9](\+[1-9])+", self.model_parallel),
                "no, or like 2+2",
            ),
            (
                "model_parallel",
                self.model_parallel == "no"
                or (self.sharing != "soft" and self.precision != "float16"),
                "no with soft sharing or float16",
            ),
            ("mlp_layers", self.mlp_layers >= 1, "at least 1"),
            ("depth", self.depth in (18, 34, 50, 101, 152), "18, 34, 50, 101 or 152"),
            ("depth", self.arch == "resnet" or self.depth == 50, f"50 for a {self.arch}"),
            ("width", self.width >= 1, "at least 1"),
            ("projection_dim", self.projection_dim >= 2, "at least 2"),
            ("temperature", self.temperature > 0, "above 0"),
            ("image_size", self.image_size >= 16, "at least 16"),
            ("max_crop_area", 0 < self.max_crop_area <= 1, "in (0, 1]"),
            (
                "min_crop_area",
                0 < self.min_crop_area <= self.max_crop_area,
                "in (0, max_crop_area]",
            ),
            ("jitter_strength", self.jitter_strength <= 2.5, "at most 2.5"),
            ("blur_probability", self.blur_probability <= 1, "at most 1"),
            ("epochs", self.epochs >= 1, "at least 1"),
            ("batch_size", self.batch_size >= 2, "at least 2"),
            ("learning_rate", self.learning_rate > 0, "above 0"),
            ("seed", self.seed < 2**32, "below 2**32"),
        ]:
            if not valid:
                raise UserError(f"{name} must be {rule}, not {getattr(self, name)!r}.")


def sharing_of(recipe: Recipe) -> str:
    return _METHODS[recipe.method][0] if recipe.sharing == "auto" else recipe.sharing


def decoder_of(recipe: Recipe) -> str:
    return _METHODS[recipe.method][1] if recipe.decoder == "auto" else recipe.decoder


def method_label(recipe: Recipe) -> str:
    """The method's name in tables. An ablation must not pass for the method itself."""
    sharing, decoder = _METHODS[recipe.method]
    changed = {
        "sharing": sharing_of(recipe) != sharing,
        "tying": recipe.sharing == "soft",
        "res2_loss": recipe.res2_loss,
        "decoder": decoder_of(recipe) != decoder,
        "mlp_layers": recipe.mlp_layers != Recipe.mlp_layers,
    }
    changes = [f"{name}={getattr(recipe, name)}" for name, differs in changed.items() if differs]
    return recipe.method + (f" ({', '.join(changes)})" if changes else "")


def arch_label(arch: str, depth: int, width: int, stem: str = "imagenet") -> str:
    return f"{arch}{depth}" + f"-w{width}" * (width != 64) + f"-{stem}" * (stem != "imagenet")


def load_recipe(name_or_path: StrPath, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """Read a bundled recipe by name, or a YAML file, and apply ``overrides``."""
    bundled = {file.stem: file for file in _RECIPES.glob("*.yaml")}
    path = Path(name_or_path)
    if not path.is_file():
        if str(path) not in bundled:
            raise UserError(f"No recipe or file is named '{path}'. {suggest(path.stem, bundled)}")
        path = bundled[str(path)]
    return from_mapping(Recipe, {**read_yaml(path), **(overrides or {})})
