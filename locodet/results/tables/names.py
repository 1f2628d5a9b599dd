"""What tables and plots call metrics, backbones and conditions."""

from collections import defaultdict

from locodet.common.errors import first_lines
from locodet.results.records.runs import Condition, Subject
from locodet.results.records.tasks import TASKS
from locodet.results.statistics.summaries import REFERENCES, Summary

_METRICS = {
    "bbox_ap": "Box AP",
    "bbox_ap50": "Box AP50",
    "bbox_ap75": "Box AP75",
    "mask_ap": "Mask AP",
    "mask_ap50": "Mask AP50",
    "mask_ap75": "Mask AP75",
    "cityscapes_mask_ap": "Official mask AP",
    "miou": "mIoU",
    "miou_present": "mIoU, labelled classes",
    "pixel_accuracy": "Pixel accuracy",
    "linear_top1": "Linear top-1",
    "linear_top5": "Linear top-5",
    "knn_top1": "kNN top-1",
}
# Only a run with no departure gets the paper's name for its benchmark.
_BENCHMARKS = {
    "loco_coco_frozen": "COCO",
    "loco_cityscapes_frozen": "Cityscapes",
    "loco_coco_10k_finetune": "COCO-10K",
    "loco_coco_1k_finetune": "COCO-1K",
    "loco_coco_10k_frozen": "COCO-10K frozen",
    "loco_coco_1k_frozen": "COCO-1K frozen",
}


def metric_name(metric: str) -> str:
    return _METRICS.get(metric, metric)


class Names:
    """Names the backbones and conditions of some summaries, so that no two share a name."""

    def __init__(self, summaries: list[Summary]) -> None:
        self._identities: dict[tuple[object, ...], set[str]] = defaultdict(set)
        self._tasks = {summary.subject: summary.condition.task for summary in summaries}
        subjects = {summary.subject for summary in summaries}
        for subject in subjects:
            self._identities[self._labels(subject)].add(subject.identity)
        self._several_archs = len({subject.arch for subject in subjects}) > 1
        lengths = {s.epochs for s in subjects if s.method not in REFERENCES and not s.unfinished}
        self._several_lengths = len(lengths) > 1
        self.conditions = sorted(
            {summary.condition: None for summary in summaries},
            key=lambda c: (TASKS.index(c.task), -c.images, c.protocol, c.departures, c.hashes),
        )
        self._data_warnings: dict[Condition, dict[str, None]] = defaultdict(dict)
        for run in (run for summary in summaries for run in summary.runs):
            self._data_warnings[run.condition].update(dict.fromkeys(run.data_warnings))
        self._namesakes = defaultdict(list)
        for condition in self.conditions:
            self._namesakes[_plain_name(condition)].append(condition)

    def _labels(self, subject: Subject) -> tuple[object, ...]:
        length = None if subject.method in REFERENCES else subject.length  # as tables show it
        return subject.method, subject.arch, length, self._tasks[subject]

    def method(self, subject: Subject) -> str:
        ambiguous = len(self._identities[self._labels(subject)]) > 1 and subject.identity
        return f"{subject.method} #{subject.identity[:8]}" if ambiguous else subject.method

    def subject(self, subject: Subject) -> str:
        parts = [self.method(subject)]
        if self._several_archs:
            parts.append(subject.arch)
        if subject.unfinished or (self._several_lengths and subject.epochs):
            parts.append(str(subject.length))
        return ", ".join(parts)

    def condition(self, condition: Condition) -> str:
        name = _plain_name(condition)
        others = self._namesakes[name]
        return f"{name} #{others.index(condition) + 1}" if len(others) > 1 else name

    def by_condition(self, summaries: list[Summary]) -> dict[str, list[Summary]]:
        return {
            self.condition(c): [x for x in summaries if x.condition == c] for c in self.conditions
        }

    def describe(self, condition: Condition) -> str:
        """Describe a condition's protocol, and what sets it apart from that or from namesakes."""
        text = (
            f"{condition.protocol} on {condition.dataset}, with {condition.images} training images."
        )
        if condition.departures:
            text += f" Departures: {'; '.join(condition.departures)}."
        others = self._namesakes[_plain_name(condition)]
        hashes = [
            f"{name} {value[:8]}"
            for name, value in condition.hashes
            if any((name, value) not in other.hashes for other in others)
        ]
        if hashes:
            text += f" Hashes that differ: {'; '.join(hashes)}."
        return " ".join([text, *self.data_warnings(condition)])

    def data_warnings(self, condition: Condition) -> list[str]:
        """What the checks of a condition's data found, the overlap with training first."""
        found = sorted(self._data_warnings[condition], key=lambda text: "inflates" not in text)
        return [f"Warning: {text.rstrip('.')}." for text in first_lines(found, limit=6)]


def _plain_name(condition: Condition) -> str:
    if not condition.departures and condition.protocol in _BENCHMARKS:
        return _BENCHMARKS[condition.protocol]
    name = condition.dataset
    if condition.is_split:
        name += f"-{condition.images}"
    name += condition.task.benchmark_suffix
    if condition.departures:
        name += " (modified)"
    return name
