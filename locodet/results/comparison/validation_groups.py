"""The groups of the images on which some runs were scored."""

import numpy as np

from locodet.common.errors import UserError, counted
from locodet.common.files import StrPath
from locodet.data.groups.data_sets import groups_in, list_images
from locodet.data.groups.stated import NO_GROUPS
from locodet.data.reading import Reading
from locodet.results.records.predictions import Predictions
from locodet.results.records.runs import Run
from locodet.results.statistics.bootstrap import ImageGroups


def validation_groups(run: Run, predictions: Predictions, stated: StrPath | None) -> ImageGroups:
    """Find them in the run's data, or as ``--groups`` has ``stated``.

    A probe can be compared without its data. Its images then stand alone, and the note says why.
    """
    if stated == NO_GROUPS:
        return ImageGroups.of_single_images(predictions.images, "as you asked")
    reading = Reading.of_settings(run.record.settings)
    try:
        root = predictions.data_folder()
        images = list_images(root, run.record.annotations, reading)
        val = [at for at, image in enumerate(images) if image.role == "val"]
        scored = [val[at] for at in predictions.scored_among([images[at].path for at in val])]
    except UserError as error:
        if stated is not None:
            raise UserError(f"--groups needs the runs' data. {error}") from error
        reason = f"since their groups could not be sought ({str(error).rstrip('.')})"
        return ImageGroups.of_single_images(predictions.images, reason)
    groups = groups_in(root, images, stated, reading)
    shared = groups.shared()
    renumbered: dict[int, int] = {}
    numbers = [renumbered.setdefault(groups.numbers[at], len(renumbered)) for at in scored]
    if len(renumbered) == len(scored):
        assumption = (
            f"Each validation image is taken to be independent: by {groups.basis}, no two of them "
            "belong together."
        )
    else:
        assumption = (
            f"By {groups.basis}, the validation images form {counted(len(renumbered), 'group')}. "
            "Those are resampled whole, and are taken to be independent."
        )
    return ImageGroups(
        np.array(numbers), np.array([images[at] in shared for at in scored]), assumption
    )
