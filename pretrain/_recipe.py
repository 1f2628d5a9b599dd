"""The settings of a pretraining run, and their YAML files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import yaml

from pretrain._errors import UserError, suggest
from pretrain._files import StrPath

_RECIPES = Path(__file__).parent / "recipes"


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults are the paper's ImageNet settings."""

    method: str = "loco"  # the learning rule
    depth: int = 50  # ResNet depth: 18, 34, 50, 101 or 152
    width: int = 64  # channels of the stem; 64 is the standard network
    projection_dim: int = 128  # size of the space in which views are compared
    temperature: float = 0.1  # of the InfoNCE loss

    image_size: int = 224  # side of a view, in pixels
    min_crop_area: float = 0.08  # smallest share of the image that a view shows
    max_crop_area: float = 1.0  # largest share
    jitter_strength: float = 1.0  # scales the colour jitter; 0 turns it off
    blur_probability: float = 0.5  # chance that a view is blurred

    epochs: int = 800
    warmup_epochs: int = 10  # linear warm-up, then cosine decay to zero
    batch_size: int = 4096  # images a step; each gives two views
    learning_rate: float = 4.8  # peak rate of LARS; not rescaled with the batch
    weight_decay: float = 1e-6

    seed: int = 0
    workers: int = 8  # data-loading processes; the result does not depend on it

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _as_type(field.name, getattr(self, field.name), type(field.default))
            object.__setattr__(self, field.name, value)
        for name, valid, rule in [
            ("method", self.method == "loco", "'loco'"),
            ("depth", self.depth in (18, 34, 50, 101, 152), "18, 34, 50, 101 or 152"),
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


def _as_type(name: str, value: Any, kind: type) -> Any:
    """Numbers may arrive as text: from ``--set``, and from YAML, which reads 1e-6 as a string."""
    if kind is str:
        return str(value)
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf or (kind is int and not number.is_integer()):
        wanted = "a whole number" if kind is int else "a number"
        raise UserError(f"{name} must be {wanted} of 0 or more, not {value!r}.")
    return kind(number)


def load_recipe(name_or_path: StrPath, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """Read a bundled recipe by name, or a YAML file, and apply ``overrides``."""
    bundled = {file.stem: file for file in _RECIPES.glob("*.yaml")}
    path = Path(name_or_path)
    if not path.is_file():
        if str(path) not in bundled:
            raise UserError(f"No recipe or file is named '{path}'. {suggest(path.stem, bundled)}")
        path = bundled[str(path)]
    try:
        values = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not valid YAML in UTF-8: {error}") from error
    if not isinstance(values, dict):
        raise UserError(f"{path} must hold `key: value` lines.")
    values = {**values, **(overrides or {})}
    known = [field.name for field in fields(Recipe)]
    for key in values:
        if key not in known:
            raise UserError(f"A recipe has no setting {key!r}. {suggest(str(key), known)}")
    return Recipe(**values)
