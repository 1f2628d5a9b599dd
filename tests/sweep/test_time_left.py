import time

from locodet.common.progress import progress_bar
from locodet.results.records.result import PROGRESS
from locodet.sweep import sweep
from locodet.sweep.cell import Cell
from locodet.sweep.sweep import TimeLeft, in_words


def train_until(cell, step):
    cell.folder.mkdir(exist_ok=True)
    progress_bar("train", 90, step, share_file=cell.folder / PROGRESS).close()


def test_the_estimate_follows_the_runs_and_leaves_out_earlier_work(tmp_path, capsys, monkeypatch):
    cells = [Cell(str(tmp_path), name, None) for name in "abc"]
    train_until(cells[0], 50)
    left = TimeLeft(cells)
    assert left.describe() == ""

    left._started -= 600
    left.note_end(cells[0])
    train_until(cells[1], 50)
    assert left.describe() == "About 15 min left."  # one run's work is done, and 1.5 are to come

    monkeypatch.setattr(sweep, "_SHORTEST_PAUSE", 0.01)
    left._started = time.monotonic()
    with left.reported():
        time.sleep(0.5)
    assert "About 1 min left." in capsys.readouterr().err
    for cell in cells:
        left.note_end(cell)
    assert left.describe() == ""


def test_long_times_are_in_hours_or_days():
    assert [in_words(s) for s in (1, 5400, 36e3, 864e3)] == [
        "1 min",
        "90 min",
        "10 hours",
        "10 days",
    ]
