"""Checking all that a run needs, and describing it. Nothing here writes to a run's folder."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.json_files import digest
from locodet.common.plain_data import as_plain
from locodet.common.settings import require_seed
from locodet.convert.any_backbone import usual_baseline
from locodet.convert.chosen import ChosenBackbone, choose_for_run
from locodet.data.checks.label_maps import check_semantic_data
from locodet.data.label_maps import ROLES, find_semantic_data
from locodet.data.reading import Reading
from locodet.results.records.tasks import SEMANTIC
from locodet.segmentation.protocols import Quick, departures, protocol_settings, read_settings


class Preparation:
    """The runs of one protocol on one data set, which is checked once.

    The arguments are those of ``segment``.
    """

    def __init__(
        self,
        protocol: str,
        data_root: StrPath,
        settings: Mapping[str, Any] | None,
        reading: Mapping[str, Any] | None,
        processes: int | None,
    ) -> None:
        self.protocol, self.settings = protocol, read_settings(protocol, settings)
        if isinstance(self.settings, Quick) and (processes or 1) > 1:
            raise UserError("The protocol quick runs on one process. Start it without torchrun.")
        if self.settings.batch_size % (processes or 1):
            raise UserError(
                f"The batch of {self.settings.batch_size} cannot be split evenly over {processes} "
                "processes. It is part of the protocol, so change their number."
            )
        self.root, asked = Path(data_root).expanduser().absolute(), Reading.of(reading)
        data = find_semantic_data(self.root, asked)
        checked = check_semantic_data(data, self.root, asked)
        self._classes, self._annotations = data.classes, as_plain(checked.described)
        self._reading = replace(asked, pixel_range=checked.pixel_range)

    @property
    def batch_pixels(self) -> int:
        """The size of a detector's batch that would need about as much memory."""
        if isinstance(self.settings, Quick):
            return 4 * self.settings.most_patches
        return self.settings.batch_size * self.settings.crop**2

    def record(self, backbone: StrPath, layer: int | None, seed: int) -> dict[str, Any]:
        return self.record_of(choose_backbone(backbone, None, layer, seed), seed)

    def record_of(self, chosen: ChosenBackbone, seed: int) -> dict[str, Any]:
        """The part of the result that is known before training."""
        protocol, settings = f"segment_{self.protocol}", protocol_settings(self.settings)
        settings.update({f"reading.{name}": v for name, v in self._reading.stated().items()})
        hashes = [digest(settings), chosen.hash_for_fingerprint, self._classes]
        for role in ROLES:
            hashes += [self._annotations[role][key] for key in ("sha256", "image_fingerprint")]
        return {
            "task": SEMANTIC.name,
            "tuned": False,
            **chosen.labels(),
            "protocol": protocol,
            "dataset": self.root.resolve().name,
            "split": "full",
            "seed": seed,
            "departures": departures(self.settings),
            "backbone": chosen.describe(),
            "annotations": self._annotations,
            "classes": self._classes,
            "settings": settings,
            "settings_sha256": digest(settings),
            "fingerprint": digest([protocol, seed, *hashes]),
        }


def choose_backbone(
    source: StrPath, arch: str | None, layer: int | None, seed: int
) -> ChosenBackbone:
    """Open a backbone. A random one is drawn from the run's seed."""
    require_seed(seed)
    return choose_for_run(source, arch, layer, usual_baseline(seed))
