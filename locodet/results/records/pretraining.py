"""How ``loco pretrain`` made a backbone, as backbone files and records tell it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from locodet.common.errors import counted
from locodet.common.json_files import digest
from locodet.common.pretrainer import EXECUTION_FIELDS

# The fields of a recipe that a row's method, architecture and length show already.
_IN_LABELS = (
    *("method", "sharing", "tying", "res2_loss", "decoder", "mlp_layers"),
    *("arch", "depth", "width", "stem", "epochs"),
)


@dataclass(frozen=True)
class Pretraining:
    recipe: Mapping[str, Any]
    data: Mapping[str, Any]  # the number of images, and their fingerprint
    epoch: int  # epochs completed
    step: int | None = None  # steps completed, which not every probe record tells

    @classmethod
    def of_backbone(cls, meta: Mapping[str, Any]) -> "Pretraining | None":
        """From a backbone file's ``meta``, or a record's ``backbone``. None if it does not say."""
        stated = meta.get("pretraining")
        if stated is None:
            return None
        return cls(stated["recipe"], stated["data"], stated["epoch"], stated["step"])

    @property
    def seed(self) -> int:
        return self.recipe["seed"]

    @property
    def unfinished(self) -> str | None:
        """How far an unfinished checkpoint got, as in "100 of 800 epochs"."""
        planned = self.recipe["epochs"]
        return f"{self.epoch} of {counted(planned, 'epoch')}" if self.epoch < planned else None

    def identity(self) -> str:
        """A hash that checkpoints share if they differ in their seed alone."""
        parts: list[Any] = [self._unseeded_recipe(), self.data]
        if self.unfinished:
            parts += [self.epoch, self.step]
        return digest(parts)

    def differences(self, other: "Pretraining") -> list[str]:
        """Name what differs besides the seed and the labels, as in "image_size 96 against 32"."""
        own, theirs = self._unseeded_recipe(), other._unseeded_recipe()
        found = [
            f"{name} {own.get(name)} against {theirs.get(name)}"
            for name in {**own, **theirs}
            if name not in _IN_LABELS and own.get(name) != theirs.get(name)
        ]
        if self.data["images"] != other.data["images"]:
            found.insert(0, f"{self.data['images']} images against {other.data['images']}")
        elif self.data["fingerprint"] != other.data["fingerprint"]:
            found.insert(0, "other images")
        elif self.data != other.data:
            found.insert(0, "another pixel range")
        return found

    def _unseeded_recipe(self) -> dict[str, Any]:
        ignored = ("seed", *EXECUTION_FIELDS)
        return {name: value for name, value in self.recipe.items() if name not in ignored}
