"""The backbone of a run: its hashes, its description in the record, and its file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from locodet.backbones.file import BackboneFile
from locodet.common.backbone_request import BackboneRequest
from locodet.common.files import StrPath
from locodet.common.plain_data import as_plain
from locodet.convert.any_backbone import RandomBaseline, open_backbone
from locodet.results.records.run_folder import CONVERTED_BACKBONE, RANDOM_BACKBONE


@dataclass(frozen=True)
class ChosenBackbone:
    backbone: BackboneFile
    sha256: str
    name: str  # for the run's default folder
    file: Path  # a relative one does not exist yet: the run saves it in its own folder

    @property
    def hash_for_fingerprint(self) -> str:
        return self.backbone.plain_sha256 or self.sha256

    def labels(self) -> dict[str, Any]:
        """The keys of a record that name the backbone in tables."""
        architecture = self.backbone.architecture
        return {
            "method": self.backbone.meta.method,
            "arch": architecture.label,
            "parameters": architecture.count_parameters(),
            "pretrain_epochs": self.backbone.meta.epochs,
        }

    def describe(self) -> dict[str, Any]:
        described = {"file": self.file.name, "sha256": self.sha256, **as_plain(self.backbone.meta)}
        if self.backbone.features:
            described["features"] = as_plain(self.backbone.features)
        if self.backbone.plain_sha256:
            described["plain_sha256"] = self.backbone.plain_sha256
        return described


def choose_for_run(
    source: StrPath | None, arch: str | None, layer: int | None, random: RandomBaseline
) -> ChosenBackbone:
    opened = open_backbone(BackboneRequest.of(source, arch, layer), random)
    if opened.path and opened.backbone.features:
        opened.backbone.build()  # checks its features against the file's digest
    own_file = RANDOM_BACKBONE if opened.backbone.meta.is_random else CONVERTED_BACKBONE
    return ChosenBackbone(
        opened.backbone, opened.sha256, opened.name, opened.path or Path(own_file)
    )
