"""What all plots share."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.ownership import MARKER, require_replaceable, write_keeping

PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}  # names may hold a $
_MOST_POINTS = 200


def figure_path(out: StrPath) -> Path:
    path = Path(out).expanduser()
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path.is_dir():
        raise UserError(f"{out} must be a file whose name ends in .png, .pdf or .svg.")
    require_replaceable(path, f"{MARKER}|Matplotlib")  # a release's plot names only Matplotlib
    return path


def row_of_panels(count: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(1.5 + 4 * count, 4), dpi=120, layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def thinned(points: Sequence[tuple[float, float]]) -> np.ndarray:
    """A curve's x and y, as at most 200 means of consecutive points."""
    parts = np.array_split(np.array(points), min(len(points), _MOST_POINTS))
    return np.array([part.mean(0) for part in parts]).T


def save_figure(figure: Figure, path: Path) -> None:
    kind, content = path.suffix[1:].lower(), io.BytesIO()
    figure.savefig(
        content, format=kind, metadata={"Software" if kind == "png" else "Creator": MARKER}
    )
    write_keeping(path, content.getvalue())
