"""The last thing that a run of any task does with its backbone: profile it for the report."""

from collections.abc import Sequence
from pathlib import Path

from locodet.backbones.file import read_backbone
from locodet.backbones.frozen import FrozenBackbone
from locodet.backbones.profile import count_multiply_adds, draw_features
from locodet.common.progress import say
from locodet.data.images.decoding import PixelRange
from locodet.results.records.feature_pictures import choose_photos, write_pictures


def profile_backbone(
    file: Path, images: Sequence[Path], pixel_range: PixelRange | None, folder: Path
) -> dict[str, int]:
    """Draw a backbone file's features into a run's folder, and return its cost for the record."""
    try:
        backbone = FrozenBackbone(read_backbone(file))
        photos = choose_photos(images, pixel_range)
        write_pictures(folder, photos, draw_features(backbone, photos))
        return {"multiply_adds": count_multiply_adds(backbone)}
    except Exception as error:  # the run's scores must not be lost for the sake of a picture
        say(f"Warning: the report will lack this backbone's cost or features: {error}")
        return {}
