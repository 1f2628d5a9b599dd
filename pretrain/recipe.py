"""The settings of a pretraining run, and their YAML files."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from locodet.common.errors import UserError, suggest
from locodet.common.files import StrPath
from locodet.common.settings import convert_fields, from_mapping, read_yaml

if TYPE_CHECKING:
    from locodet.backbones.staged import StagedArchitecture

_RECIPES = Path(__file__).parent / "recipes"


class _Method(NamedTuple):
    sharing: str  # these two are what "auto" stands for
    decoder: str
    title: str


_METHODS = {
    "simclr": _Method(sharing="end_to_end", decoder="none", title="SimCLR"),
    "gim": _Method(sharing="none", decoder="none", title="GIM"),
    "loco": _Method(sharing="stage", decoder="block", title="LoCo"),
}
_CHOICES = {
    "method": tuple(_METHODS),
    "sharing": ("auto", "none", "upper_only", "soft", "one_block", "two_blocks", "stage"),
    "decoder": ("auto", "none", "block", "block_no_downsampling", "two_blocks", "stage", "full"),
    "arch": ("resnet", "shufflenet", "presnet", "init"),
    "views": ("photo", "aerial", "grey", "microscopy"),
    "optimizer": ("lars", "adamw"),
    "stem": ("imagenet", "cifar"),
    "precision": ("float32", "bfloat16", "float16"),
}

# Checkpoints hold these only if they are set.
_ADDED_FIELDS = (
    *("plain_step", "vit_stages", "freeze_norms", "views"),
    *("optimizer", "encoder_rate", "decoder_epochs"),
)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of a pretraining run. The defaults are the paper's, for ImageNet."""

    method: str = "loco"  # simclr, gim or loco
    sharing: str = "auto"  # what neighbouring units of LoCo share; auto is a whole stage
    tying: float = 1e-3  # weight of the L2 penalty in soft sharing
    res2_loss: bool = False  # give LoCo a further loss, on res2 alone
    decoder: str = "auto"  # layers before a decoder's MLP; auto is one block for LoCo, else none
    mlp_layers: int = 2  # linear layers in a decoder's MLP
    projection_dim: int = 128  # size of the space in which views are compared
    temperature: float = 0.1  # of the InfoNCE loss

    arch: str = "resnet"  # resnet, shufflenet, presnet, or init for the network of --init
    depth: int = 50  # 18, 34, 50, 101 or 152 for a ResNet; the others have 50
    width: int = 64  # 64 is the standard network; 16 has a quarter of its channels
    stem: str = "imagenet"  # or cifar: 3x3, with no stride and no pooling
    vit_stages: int = 6  # equal groups of blocks, into which a plain ViT from --init is cut
    freeze_norms: bool = False  # keep the BN statistics of the backbone from --init

    image_size: int = 224  # side of a view, in pixels
    min_crop_area: float = 0.08  # smallest share of the image that a view shows
    max_crop_area: float = 1.0  # largest share
    jitter_strength: float = 1.0  # scales the colour jitter; 0 turns it off
    blur_probability: float = 0.5  # chance that a view is blurred
    views: str = "photo"  # or aerial, grey or microscopy: what kind of images they suit

    epochs: int = 800
    warmup_epochs: int = 10  # linear warm-up, then cosine decay to zero
    batch_size: int = 4096  # images a step, over all processes; each gives two views
    optimizer: str = "lars"  # or adamw
    learning_rate: float = 4.8  # at its peak; not rescaled with the batch
    encoder_rate: float = 1.0  # with AdamW: the encoder's share of that rate
    decoder_epochs: int = 0  # with AdamW: first epochs, in which the encoder stays as it is
    weight_decay: float = 1e-6
    precision: str = "float32"  # or mixed precision with bfloat16 or float16

    seed: int = 0

    # How the work is done. The result depends on these only through rounding.
    workers: int = 8  # loader processes for each process, and at most one a core
    batched_augmentation: bool = True  # colour and blur on the training device, not in the loader
    channels_last: bool = True  # as the memory format on a CPU, and in mixed precision
    recompute_stem: bool = True  # run the ImageNet stem twice, and keep none of its large maps
    low_memory: bool = False  # do that for every block: gradient checkpointing
    model_parallel: str = "no"  # or each process's number of stages, such as 2+2
    plain_step: bool = False  # the paper's step as in step.py, with nothing recomputed or freed

    def __post_init__(self) -> None:
        convert_fields(self)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise UserError(f"There is no {name} {value!r}. {suggest(value, choices)}")
        _check_method(self)
        _check_start(self)
        _check_ranges(self)
        _check_execution(self)


def _require(recipe: Recipe, name: str, holds: object, rule: str) -> None:
    if not holds:
        raise UserError(f"{name} must be {rule}, not {getattr(recipe, name)!r}.")


def _check_method(recipe: Recipe) -> None:
    """Refuse settings that the method would ignore."""
    if recipe.method != "loco":
        _require(recipe, "sharing", recipe.sharing == "auto", "auto except for LoCo")
    if recipe.sharing != "soft":
        _require(recipe, "tying", recipe.tying == Recipe.tying, "unset without sharing=soft")
    if sharing_of(recipe) not in ("stage", "upper_only", "soft"):
        _require(recipe, "res2_loss", not recipe.res2_loss, "false unless whole stages are shared")
    if recipe.method == "simclr":
        _require(
            recipe, "decoder", recipe.decoder not in ("stage", "full"), "none or blocks for SimCLR"
        )


def _check_start(recipe: Recipe) -> None:
    """Refuse settings that need a backbone from ``--init``, or AdamW, or that do not suit them."""

    def require_unset(names: tuple[str, ...], when: str) -> None:
        for name in names:
            _require(recipe, name, getattr(recipe, name) == getattr(Recipe, name), f"unset {when}")

    if recipe.optimizer != "adamw":
        require_unset(("encoder_rate", "decoder_epochs"), "without optimizer=adamw")
    _require(
        recipe, "decoder_epochs", recipe.decoder_epochs < max(1, recipe.epochs), "below epochs"
    )
    if recipe.arch != "init":
        require_unset(("vit_stages", "freeze_norms"), "without arch=init")
        return
    require_unset(("depth", "width", "stem"), "with arch=init")
    # A decoder's blocks are copies of those that follow its unit.
    unsuited = decoder_of(recipe) == "block_no_downsampling" or recipe.method == "simclr"
    _require(recipe, "decoder", not unsuited or decoder_of(recipe) == "none", "none with arch=init")


def _check_ranges(recipe: Recipe) -> None:
    least = dict(mlp_layers=1, width=1, projection_dim=2, image_size=16, epochs=1, batch_size=2)
    for name, value in {**least, "vit_stages": 2}.items():
        _require(recipe, name, getattr(recipe, name) >= value, f"at least {value}")
    for name in ("temperature", "learning_rate", "encoder_rate"):
        _require(recipe, name, getattr(recipe, name) > 0, "above 0")
    _require(recipe, "depth", recipe.depth in (18, 34, 50, 101, 152), "18, 34, 50, 101 or 152")
    if recipe.arch != "resnet":
        _require(recipe, "depth", recipe.depth == 50, f"50 for a {recipe.arch}")
    smallest, largest = recipe.min_crop_area, recipe.max_crop_area
    _require(recipe, "max_crop_area", 0 < largest <= 1, "in (0, 1]")
    _require(recipe, "min_crop_area", 0 < smallest <= largest, "in (0, max_crop_area]")
    _require(recipe, "jitter_strength", recipe.jitter_strength <= 2.5, "at most 2.5")
    _require(recipe, "blur_probability", recipe.blur_probability <= 1, "at most 1")
    _require(recipe, "seed", recipe.seed < 2**32, "below 2**32")


def _check_execution(recipe: Recipe) -> None:
    """Refuse ways of doing the work that cannot be combined."""
    stages = recipe.model_parallel
    _require(
        recipe, "model_parallel", re.fullmatch(r"no|[1-9](\+[1-9])+", stages), "no, or like 2+2"
    )
    if recipe.sharing == "soft" or recipe.precision == "float16":
        _require(recipe, "model_parallel", stages == "no", "no with soft sharing or float16")
    if recipe.low_memory or stages != "no":
        _require(
            recipe, "plain_step", not recipe.plain_step, "false with low_memory or model_parallel"
        )


def sharing_of(recipe: Recipe) -> str:
    return _METHODS[recipe.method].sharing if recipe.sharing == "auto" else recipe.sharing


def decoder_of(recipe: Recipe) -> str:
    return _METHODS[recipe.method].decoder if recipe.decoder == "auto" else recipe.decoder


def method_label(recipe: Recipe, source: str | None = None) -> str:
    """The method's name in tables, after that of any ``source`` that it started from.

    An ablation must not pass for the method itself.
    """
    sharing, decoder, title = _METHODS[recipe.method]
    changed = {
        "sharing": sharing_of(recipe) != sharing,
        "tying": recipe.sharing == "soft",
        "res2_loss": recipe.res2_loss,
        "decoder": decoder_of(recipe) != decoder,
        "mlp_layers": recipe.mlp_layers != Recipe.mlp_layers,
    }
    changes = [f"{name}={getattr(recipe, name)}" for name, differs in changed.items() if differs]
    label = f"{source} + {title}" if source else recipe.method
    return f"{label} ({', '.join(changes)})" if changes else label


def for_init(recipe: Recipe) -> Recipe:
    """The recipe without its own network, for which that of ``--init`` stands."""
    return replace(recipe, arch="init", depth=Recipe.depth, width=Recipe.width, stem=Recipe.stem)


def architecture_of(recipe: Recipe) -> "StagedArchitecture":
    from locodet.backbones.families import all_families  # not at the top: it imports torch

    if recipe.arch == "init":
        raise UserError(
            "This recipe has no network of its own. Name a backbone to start from, as in "
            "`loco pretrain RECIPE --init hf://facebook/dinov2-small`."
        )
    family: Any = all_families()[recipe.arch]
    return family(recipe.depth, recipe.width, recipe.stem)


def as_stored(recipe: Recipe) -> dict[str, str | bool | float]:
    """The recipe as checkpoints and records hold it.

    Some fields are left out unless they are set. A checkpoint's hash goes into the fingerprint of
    each run on it, and a seed must keep giving the same one.
    """
    return {
        name: value
        for name, value in asdict(recipe).items()
        if name not in _ADDED_FIELDS or value != getattr(Recipe, name)
    }


def load_recipe(name_or_path: StrPath, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """Read a bundled recipe by name, or a YAML file, and apply ``overrides``."""
    bundled = {file.stem: file for file in _RECIPES.glob("*.yaml")}
    path = Path(name_or_path)
    if not path.is_file():
        if str(path) not in bundled:
            raise UserError(f"No recipe or file is named '{path}'. {suggest(path.stem, bundled)}")
        path = bundled[str(path)]
    return from_mapping(Recipe, {**read_yaml(path), **(overrides or {})})
