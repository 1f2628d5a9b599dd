"""``load_model``: from a run's or a ranking's folder to its model."""

import contextlib
import math
from collections import defaultdict
from pathlib import Path
from statistics import mean

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.json_files import read_json
from locodet.common.plain_data import from_plain
from locodet.common.progress import say
from locodet.common.tensor_files import load_tensors
from locodet.results.records.pooling import load_runs
from locodet.results.records.record import RunDescription
from locodet.results.records.result import CHECKPOINT, RANKING_FIGURES, RESULT, read_result
from locodet.runs.model import SavedRun, TrainedModel
from locodet.runs.request import each_evaluation

_USUAL_THRESHOLD = 0.5


def load_model(run: StrPath, threshold: float | None = None) -> TrainedModel:
    """Return a run's model: a callable from a path, a PIL image or an RGB array to a dict.

    The dict has ``boxes`` (x1, y1, x2, y2), ``scores``, ``labels`` and ``masks``, in the image's
    own pixels. A semantic run gives ``labels`` for each pixel. A label is a position in the model's
    ``classes``. ``run`` is a run's folder, or a ranking's for its winner. The default ``threshold``
    is the one that was best on the run's validation images. No code of the folder is run.
    """
    if threshold is not None and not 0 <= threshold <= 1:
        raise UserError(f"The threshold is a score from 0 to 1, not {threshold}.")
    folder = run_folder(Path(run).expanduser())
    path = folder / CHECKPOINT
    checkpoint = load_tensors(path)
    kinds = (
        kind for kind in each_evaluation() if kind.checkpoint_format == checkpoint.get("format")
    )
    if (kind := next(kinds, None)) is None:
        raise UserError(f"{path} is not from `loco train`, `loco segment` or `loco rank`.")
    kind.check_checkpoint(checkpoint, path)
    try:
        record = from_plain(RunDescription, checkpoint.get("run"))
        model = kind.load_model(SavedRun(folder, record, checkpoint))
    except (ValueError, KeyError) as error:
        raise UserError(f"{path} is damaged: {error}.") from error
    if not (folder / RESULT).exists():
        say(f"Warning: {folder} is unfinished.")
    if model.finds_objects:
        reason = "as you asked"
        if threshold is None:
            threshold, reason = _default_threshold(folder)
        model.threshold = threshold
        say(f"Threshold: {threshold:.2f}, {reason}.")
    return model


def run_folder(place: Path) -> Path:
    """The folder of the run that ``place`` stands for."""
    if place.is_file() and place.name == CHECKPOINT:
        return place.parent
    if (place / CHECKPOINT).is_file():
        return place
    if not (place / RANKING_FIGURES).is_file():
        below = next(place.glob(f"*/*/*/{CHECKPOINT}"), None) or next(
            place.glob(f"*/{CHECKPOINT}"), None
        )
        advice = f" Name one of its runs, such as {below.parent}." if below else ""
        raise UserError(f"{place} has neither a {CHECKPOINT} nor a finished ranking.{advice}")
    try:
        content = read_json(place / RANKING_FIGURES)
        ranking, *others = content["rankings"]
        best, metric = ranking["backbones"][0], ranking["metric"]
        winners = content.get("winners") or [_run_with_mean(place, metric, best["mean"])]
    except (LookupError, TypeError, ValueError) as error:
        raise UserError(f"{place / RANKING_FIGURES} is damaged. Name a run's folder.") from error
    if others:
        examples = " or ".join(str(place / winner) for winner in winners)
        raise UserError(f"{place} has several rankings. Name a run, such as {examples}.")
    say(f"The ranking's best backbone is {best['name']}, so this is {place / winners[0]}.")
    return place / winners[0]


def _run_with_mean(place: Path, metric: str, score: float) -> Path:
    """A release's ranking does not name its winner's folder, but only that has its mean."""
    by_backbone = defaultdict(list)
    for path in sorted(place.glob(f"*/*/*/{RESULT}")):
        if (value := read_result(path.parent)["metrics"].get(metric)) is not None:
            by_backbone[path.parents[1]].append((path.parent, value))
    for runs in by_backbone.values():
        if math.isclose(mean(value for _, value in runs), score, abs_tol=1e-9):
            return runs[0][0].relative_to(place)
    raise UserError(f"No runs in {place} have the scores of its winner. Name a run's folder.")


def _default_threshold(folder: Path) -> tuple[float, str]:
    """Releases recorded none. Theirs is found from the labels, or else from their number."""
    best = "which has the best F1 on the run's validation images"
    with contextlib.suppress(UserError, ValueError):
        [run], _ = load_runs(folder)
        if run.record.threshold is not None:
            return run.record.threshold, best
        with contextlib.suppress(UserError):
            return run.condition.task.predictions(run, None).best_threshold(run), best
        detections = read_json(folder / "predictions.bbox.json")
        scores = sorted((item["score"] for item in detections), reverse=True)
        if kept := scores[: run.record.annotations["val"].instances]:
            return kept[-1], "which gives as many detections as the validation images have objects"
    return _USUAL_THRESHOLD, "since the run has no scores from which to choose one"
