"""What tables and plots call metrics, backbones and conditions."""

from collections import defaultdict

from locodet.common.errors import counted, first_lines
from locodet.data.checks.findings import also_in_training
from locodet.results.records.runs import Condition, Subject
from locodet.results.records.tasks import all_tasks, metric_named
from locodet.results.statistics.summaries import REFERENCES, Summary


def metric_name(metric: str) -> str:
    return metric_named(metric).label


class Names:
    """Names the backbones and conditions of some summaries, so that no two share a name."""

    def __init__(self, summaries: list[Summary]) -> None:
        self._identities: dict[tuple[object, ...], set[str]] = defaultdict(set)
        self._tasks = {summary.subject: summary.condition.task for summary in summaries}
        subjects = {summary.subject for summary in summaries}
        for subject in subjects:
            self._identities[self._labels(subject)].add(subject.identity)
        self._given = {summary.subject: summary.name for summary in summaries if summary.name}
        self._archs: dict[tuple[str, str], set[str]] = defaultdict(set)
        for subject in subjects:
            self._archs[subject.method, subject.network].add(subject.arch)
        self._several_archs = len({subject.arch for subject in subjects}) > 1
        lengths = {s.epochs for s in subjects if s.method not in REFERENCES and not s.unfinished}
        self._several_lengths = len(lengths) > 1
        tasks = all_tasks()
        self.conditions = sorted(
            {summary.condition: None for summary in summaries},
            key=lambda c: (tasks.index(c.task), -c.images, c.protocol, c.departures, c.hashes),
        )
        self._data_warnings: dict[Condition, dict[str, None]] = defaultdict(dict)
        runs = [run for summary in summaries for run in summary.runs]
        for run in runs:  # the gravest warning comes first, since a long list is cut
            val = run.record.annotations["val"]
            if val.also_in_train:
                text = also_in_training(val.also_in_train, val.images)
                self._data_warnings[run.condition][text] = None
        self._images_used: dict[Condition, set[int]] = defaultdict(set)
        for run in runs:
            self._data_warnings[run.condition].update(dict.fromkeys(run.data_warnings))
            if used := run.record.training.images_trained_on:
                self._images_used[run.condition].add(used)
        self._namesakes = defaultdict(list)
        for condition in self.conditions:
            self._namesakes[_plain_name(condition)].append(condition)

    def _labels(self, subject: Subject) -> tuple[object, ...]:
        length = None if subject.method in REFERENCES else subject.length  # as tables show it
        return subject.method, subject.arch, length, self._tasks[subject]

    def method(self, subject: Subject) -> str:
        if subject in self._given:
            return self._given[subject]
        ambiguous = len(self._identities[self._labels(subject)]) > 1 and subject.identity
        return f"{subject.method} #{subject.identity[:8]}" if ambiguous else subject.method

    def arch(self, subject: Subject) -> str:
        """The network's plain name, or its code if a method has two networks of that name."""
        is_ambiguous = len(self._archs[subject.method, subject.network]) > 1
        return subject.arch if is_ambiguous and subject not in self._given else subject.network

    def subject(self, subject: Subject) -> str:
        if subject in self._given:
            return self._given[subject]
        parts = [self.method(subject)]
        if self._several_archs:
            parts.append(self.arch(subject))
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
        images = counted(condition.images, "training image")
        used = sorted(self._images_used[condition])
        if used and used[0] < condition.images:
            images += f", of which a run used {used[0]}"
            images += f" to {used[-1]}" if len(used) > 1 else ""
        text = f"{condition.protocol} on {condition.dataset}, with {images}."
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
        found = list(self._data_warnings[condition])
        return [f"Warning: {text.rstrip('.')}." for text in first_lines(found, limit=6)]


def _plain_name(condition: Condition) -> str:
    # Only a run with no departure gets the paper's name for its benchmark.
    if not condition.departures and condition.protocol in condition.task.plain_names:
        return condition.task.plain_names[condition.protocol]
    name = condition.dataset
    if condition.is_split:
        name += f"-{condition.images}"
    name += condition.task.benchmark_suffix
    if condition.departures:
        name += " (modified)"
    return name
