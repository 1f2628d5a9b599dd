"""The few validation images that a segmentation probe keeps, and their gallery."""

from pathlib import Path

import numpy as np
from PIL import Image

from locodet.common.errors import UserError
from locodet.common.files import atomic_path
from locodet.data.drawing import colour_of
from locodet.data.images.decoding import read_rgb, read_values
from locodet.data.label_maps import IGNORED
from locodet.results.plots.gallery import PANEL_WIDTH, Gallery

EXAMPLES = 3

_FOLDER = "examples"


def save_example(
    folder: Path, number: int, photo: Image.Image, labels: np.ndarray, predicted: np.ndarray
) -> None:
    """Keep a small copy of the photo and of both maps, in which 0 stands for an ignored pixel."""
    size = (PANEL_WIDTH, max(1, round(PANEL_WIDTH * photo.height / photo.width)))
    pictures = {"photo": photo.convert("L").resize(size)}
    for name, values in (("labels", labels), ("predicted", predicted)):
        whole = Image.fromarray((values - IGNORED).astype(np.uint16))
        pictures[name] = whole.resize(size, Image.Resampling.NEAREST)
    for name, picture in pictures.items():
        with atomic_path(folder / _FOLDER / f"{number}.{name}.png") as temporary:
            picture.save(temporary, "PNG")


def gallery_of_examples(runs: list[tuple[str, Path]], classes: list[str]) -> Gallery:
    """Tint the examples of ``runs``, as titles and folders, by the classes that each predicts."""
    first = runs[0][1] / _FOLDER
    numbers = [number for number in range(EXAMPLES) if (first / f"{number}.photo.png").exists()]
    if not numbers:
        raise UserError(f"{first} has no pictures.")
    colours = np.array([(0, 0, 0), *map(colour_of, range(len(classes)))])
    rows, shown = [], set()
    for number in numbers:
        photo = np.asarray(read_rgb(first / f"{number}.photo.png"))
        files = [first / f"{number}.labels.png"]
        files += [folder / _FOLDER / f"{number}.predicted.png" for _, folder in runs]
        panels = []
        for file in files:
            values = read_values(file)
            if values.shape != photo.shape[:2] or values.max() > len(classes):
                raise UserError(f"{file} is not a map of this image's classes.")
            shown.update((np.unique(values).astype(int) + IGNORED).tolist())
            panels.append(Image.fromarray((0.55 * photo + 0.45 * colours[values]).astype(np.uint8)))
        rows.append(panels)
    legend = [(name, colour_of(at)) for at, name in enumerate(classes) if at in shown]
    return Gallery(["Annotations", *(title for title, _ in runs)], rows, legend)
