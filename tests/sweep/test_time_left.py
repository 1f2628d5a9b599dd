"""The clock, on sweeps that are played through second by second."""

import time
from collections import deque

import pytest

from locodet.results.records.result import RESULT, Progress, write_progress
from locodet.sweep import clock
from locodet.sweep.cell import Cell
from locodet.sweep.clock import TimeLeft, in_words

# The seconds of a run with stored features, and of storing them.
COSTS = {"vit": (1100, 2000), "large": (1200, 400), "small": (900, 100)}


def make_cells(out, seeds):
    """Their multiply-adds do not tell the heads apart, and are off by a fifth for the backbones."""
    cells = []
    for seed in range(seeds):
        for name, (_, storing) in COSTS.items():
            first = 1.2 * storing * (seed == 0)
            cells.append(
                Cell(str(out), f"{name}{seed}", None, "", name, work=1000, backbone_work=first)
            )
            cells[-1].folder.mkdir()
    return cells


def states_of(cell):
    """Each second of a run: its start, its training, whose first third stores, and its scoring."""
    whole, storing = COSTS[cell.backbone]
    steps, stored = int(0.93 * whole), 0
    yield from [Progress(0, 0)] * int(0.02 * whole)
    for step in range(1, steps + 1):
        while cell.backbone_work and stored < storing * min(1, 3 * step / steps):
            stored += 1
            yield Progress((step - 1) / steps, stored)
        yield Progress(step / steps, stored)
    yield from [Progress(1, stored)] * int(0.05 * whole)


def play(cells, slots):
    """The estimate at each tenth second, and the second at which the last run ended."""
    second, waiting, running, estimates = 0, deque(cells), {}, {}
    left = TimeLeft(cells, now=lambda: second)
    while waiting or running:
        while waiting and len(running) < slots:
            cell = waiting.popleft()
            running[cell.name] = cell, states_of(cell)
        second += 1
        for cell, states in list(running.values()):
            if (progress := next(states, None)) is None:
                (cell.folder / RESULT).touch()
                left.note_end(running.pop(cell.name)[0])
            elif second % 10 == 0:
                write_progress(cell.folder, progress)
        if second % 10 == 0:
            left.look()
            estimates[second] = left.seconds()
    assert left.describe() == ""
    return estimates, second


@pytest.mark.parametrize(("seeds", "slots"), [(3, 1), (3, 2), (5, 8), (1, 3)])
def test_after_a_fifth_the_estimate_is_within_a_third(tmp_path, seeds, slots):
    estimates, end = play(make_cells(tmp_path, seeds), slots)
    assert estimates[10] is None
    for second, estimate in estimates.items():
        if second > end / 5 and end - second > 300:
            assert estimate == pytest.approx(end - second, rel=1 / 3), second


def test_earlier_work_is_not_taken_for_speed(tmp_path, capsys, monkeypatch):
    [cell, *_], second = make_cells(tmp_path, 1), 0
    write_progress(cell.folder, Progress(0.5, 900))
    left = TimeLeft([cell], now=lambda: second)
    for second, share in ((0, 0.5), (30, 0.5), (90, 0.6)):
        assert left.describe() == ""
        write_progress(cell.folder, Progress(share, 0 if second else 900))
        left.look()
    assert left.describe() == "About 5 min left."  # four for training, and then the scoring

    monkeypatch.setattr(clock, "_LOOK", 0.01)
    monkeypatch.setattr(clock, "_SHORTEST_PAUSE", 0)
    with left.reported():
        for _ in range(10):
            second += 100
            time.sleep(0.03)
    assert "About 5 min left." in capsys.readouterr().err


def test_long_times_are_in_hours_or_days():
    assert [in_words(s) for s in (1, 5400, 36e3, 864e3)] == [
        "1 min",
        "90 min",
        "10 hours",
        "10 days",
    ]
