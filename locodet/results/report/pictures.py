"""The report's pictures: predictions and features, with a column for each backbone."""

import io
from dataclasses import dataclass, field

from PIL import Image

from locodet.data.drawing import Colour
from locodet.results.records.feature_pictures import read_pictures
from locodet.results.records.predictions import Gallery
from locodet.results.records.runs import Run


@dataclass(frozen=True)
class Panel:
    title: str
    kind: str  # "jpeg", or "png" for a picture whose few pixels are shown as blocks
    content: bytes


@dataclass(frozen=True)
class Sheet:
    name: str  # of the benchmark
    rows: list[list[Panel]]  # for each image
    legend: list[tuple[str, Colour]] = field(default_factory=list)
    note: str = ""


def prediction_sheet(name: str, gallery: Gallery) -> Sheet:
    rows = [
        [_panel(title, "jpeg", image) for title, image in zip(gallery.titles, row, strict=True)]
        for row in gallery.rows
    ]
    return Sheet(name, rows, gallery.legend, gallery.note)


def feature_sheet(name: str, runs: list[tuple[str, Run]]) -> Sheet | None:
    """Show each photo beside its features, for those of the titled ``runs`` that drew them."""
    rows: list[list[Panel]] = []
    for title, run in runs:
        for number, (photo, features) in enumerate(read_pictures(run.folder)):
            if number == len(rows):
                rows.append([_panel("Photo", "jpeg", photo)])
            rows[number].append(_panel(title, "png", features))
    return Sheet(name, rows) if rows else None


def _panel(title: str, kind: str, image: Image.Image) -> Panel:
    image.save(file := io.BytesIO(), kind, quality=85)
    return Panel(title, kind, file.getvalue())
