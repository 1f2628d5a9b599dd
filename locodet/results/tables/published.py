"""The paper's tables, laid out as measured ones are."""

from dataclasses import dataclass

from locodet.results.records.runs import Condition, Seeds, Subject
from locodet.results.records.tasks import all_tasks, default_metrics
from locodet.results.statistics.baselines import add_differences, find_method
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.formats import Table
from locodet.results.tables.layout import arrange
from locodet.results.tables.names import Names


@dataclass(frozen=True)
class Published:
    source: str
    note: str
    summaries: list[Summary]

    def table(self) -> Table:
        shown = {summary.condition: summary.condition.dataset for summary in self.summaries}
        title = f"{self.source[0].upper()}{self.source[1:]}"
        notes = [f"These figures were not measured here. {self.note}"]
        return arrange(
            title, self.summaries, shown, Names(self.summaries), default_metrics(), 1, notes
        )


def published(measured: list[Summary], baseline: str | None) -> list[Published]:
    """The paper's tables for the tasks that were ``measured``, or all of them if none was."""
    tasks = {summary.condition.task for summary in measured} or all_tasks()
    tables = {table.number: (task, table) for task in tasks for table in task.paper}
    found = []
    for number, (task, table) in sorted(tables.items()):
        summaries = []
        for method, arch, epochs, *figures in table.rows:
            for name, protocol in table.protocols.items():
                condition = Condition(task, protocol, name)
                values = {metric: {Seeds(None, 0): figures.pop(0)} for metric in table.metrics}
                summaries.append(Summary(Subject(method, arch, epochs), condition, values))
        if method := find_method(baseline or "simclr", {row[0] for row in table.rows}):
            add_differences(summaries, method)
        source = f"published in Table {number} of Xiong et al. (2020)"
        found.append(Published(source, table.note, summaries))
    return found
