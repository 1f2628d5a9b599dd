"""A compact LoCo pretrainer in plain PyTorch. Only the names in ``__all__`` are public."""

from typing import TYPE_CHECKING, Any

from pretrain._errors import RunError, UserError
from pretrain._recipe import Recipe, load_recipe

if TYPE_CHECKING:
    from pretrain._trainer import train

__all__ = ["Recipe", "RunError", "UserError", "load_recipe", "train"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that commands which need no torch start at once.
    if name == "train":
        from pretrain._trainer import train

        return train
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
