"""The report's pictures: predictions and features, with a column for each backbone."""

import io
from dataclasses import dataclass, field

from PIL import Image

from locodet.data.drawing import Colour
from locodet.results.plots.examples import gallery_of_examples
from locodet.results.plots.gallery import make_gallery
from locodet.results.records.evaluated import Evaluated
from locodet.results.records.feature_pictures import read_pictures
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


def prediction_sheet(name: str, runs: list[tuple[str, Run]], data: Evaluated | None) -> Sheet:
    """Draw what the titled ``runs`` predict. Probes keep their examples, and need no ``data``."""
    folders = [(title, run.path.parent) for title, run in runs]
    if data:
        gallery = make_gallery(data, folders)
    else:
        gallery = gallery_of_examples(folders, list(runs[0][1].record["per_class"]["miou"]))
    rows = [
        [_panel(title, "jpeg", image) for title, image in zip(gallery.titles, row, strict=True)]
        for row in gallery.rows
    ]
    return Sheet(name, rows, gallery.legend)


def feature_sheet(name: str, runs: list[tuple[str, Run]]) -> Sheet | None:
    """Show each photo beside its features, for those of the titled ``runs`` that drew them."""
    rows: list[list[Panel]] = []
    for title, run in runs:
        for number, (photo, features) in enumerate(read_pictures(run.path.parent)):
            if number == len(rows):
                rows.append([_panel("Photo", "jpeg", photo)])
            rows[number].append(_panel(title, "png", features))
    return Sheet(name, rows) if rows else None


def _panel(title: str, kind: str, image: Image.Image) -> Panel:
    image.save(file := io.BytesIO(), kind, quality=85)
    return Panel(title, kind, file.getvalue())
