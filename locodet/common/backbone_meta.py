"""What backbone files and records say of a backbone. docs/file-formats.md describes the keys."""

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
class PretrainedSource:
    """The backbone that a pretraining started from. These are fields of its ``BackboneMeta``."""

    method: str
    epochs: int | None
    source_sha256: str | None
    origin: dict[str, str] | None = None


@dataclass(frozen=True)
class Pretraining:
    """How ``loco pretrain`` made a backbone."""

    recipe: dict[str, Any]
    data: dict[str, Any]  # the number of images, their hashes and any pixel range
    epoch: int  # epochs completed
    step: int | None = None  # steps completed, which not every probe record tells
    unfinished: bool | None = None  # for other readers of the file; see ``stopped_at``
    source: PretrainedSource | None = None  # of a run from --init
    image_folder: str | None = None  # of such a run. Records leave it out.

    @property
    def seed(self) -> int:
        return self.recipe["seed"]

    @property
    def images(self) -> int:
        return self.data["images"]

    @property
    def contents(self) -> str | None:
        return self.data.get("images_sha256")

    @property
    def stopped_at(self) -> str | None:
        """How far an unfinished checkpoint got, as in "100 of 800 epochs"."""
        planned = self.recipe["epochs"]
        return f"{self.epoch} of {counted(planned, 'epoch')}" if self.epoch < planned else None

    def identity(self) -> str:
        """A hash that checkpoints share if they differ in their seed alone.

        It leaves out the images' contents, which releases did not record.
        """
        data = {key: value for key, value in self.data.items() if key != "images_sha256"}
        parts: list[Any] = [self._unseeded_recipe(), data]
        if self.stopped_at:
            parts += [self.epoch, self.step]
        if self.source:
            parts.append(self.source.source_sha256)
        return digest(parts)

    def differences(self, other: "Pretraining") -> list[str]:
        """Name what differs besides the seed and the labels, as in "image_size 96 against 32"."""
        own, theirs = self._unseeded_recipe(), other._unseeded_recipe()
        found = [
            f"{name} {own.get(name)} against {theirs.get(name)}"
            for name in {**own, **theirs}
            if name not in _IN_LABELS and own.get(name) != theirs.get(name)
        ]
        starts = [each.source.method if each.source else "random" for each in (self, other)]
        if starts[0] != starts[1]:
            found.insert(0, f"a start from {starts[0]} against {starts[1]}")
        if self.images != other.images:
            found.insert(0, f"{self.images} images against {other.images}")
        elif self.data["fingerprint"] != other.data["fingerprint"]:
            found.insert(0, "other images")
        elif self.data.get("pixel_range") != other.data.get("pixel_range"):
            found.insert(0, "another pixel range")
        elif len({self.contents, other.contents} - {None}) > 1:
            found.insert(0, "edited images")
        return found

    def _unseeded_recipe(self) -> dict[str, Any]:
        ignored = ("seed", *EXECUTION_FIELDS)
        return {name: value for name, value in self.recipe.items() if name not in ignored}


@dataclass(frozen=True, kw_only=True)
class BackboneMeta:
    """A backbone's network, the input that it expects, and its origin.

    Fingerprints cover a backbone file's bytes, so the order of these fields must not change.
    """

    arch: dict[str, Any]  # the family and its fields
    mean: list[int | float]  # for pixels from 0 to 255; a whole number stays one, for the hash
    std: list[int | float]
    channel_order: str  # "rgb" or "bgr"
    method: str
    epochs: int | None
    source_sha256: str | None  # None for a random backbone
    assumed: list[str]  # what neither the source nor the user stated
    origin: dict[str, str] | None = None  # the hub's repository and commit
    warnings: list[str] | None = None
    pretraining: Pretraining | None = None

    @property
    def is_random(self) -> bool:
        return self.source_sha256 is None

    @property
    def adapted_label(self) -> str | None:
        """Of a backbone from ``--init``, as in "dinov2-small + LoCo, 20 epochs"."""
        if not self.pretraining or not self.pretraining.source:
            return None
        length = self.pretraining.stopped_at or counted(self.pretraining.epoch, "epoch")
        return f"{self.method}, {length}"

    def started_from(self, other: "BackboneMeta") -> bool:
        """Whether this backbone is the ``other`` after ``loco pretrain --init``, read alike."""
        source = self.pretraining.source if self.pretraining else None
        if source is None or source.source_sha256 != other.source_sha256:
            return False
        return (self.arch, self.normalisation) == (other.arch, other.normalisation)

    @property
    def layers(self) -> list[int]:
        """The blocks at which a plain ViT is read. Other networks have none."""
        if not self.arch.get("patch"):
            return []
        return [*self.arch.get("earlier_layers", ()), self.arch.get("layer", self.arch["blocks"])]

    @property
    def normalisation(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std, "channel_order": self.channel_order}


@dataclass(frozen=True)
class FeatureDigest:
    """A few figures of each map of a fixed image, for a network that a library builds."""

    library: str  # with its version
    maps: list[list[float]]
