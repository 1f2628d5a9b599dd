from xml.etree import ElementTree

import pytest
from PIL import Image

from locodet import UserError
from locodet.cli import main
from locodet.results import plot_differences
from locodet.results.plots import differences
from tests.results.support import AWKWARD


def test_dots_and_bars_stand_at_the_tables_figures(add_run, tmp_path, monkeypatch):
    for split, (base, gain) in enumerate([(10, 1), (20, 2), (30, 3)]):
        add_run(f"s{split}", base, split, method="simclr")
        add_run(f"g{split}", base - 2 * gain, split, method="gim")
        add_run(f"l{split}", base + gain, split)
    add_run("all simclr", 40, method="simclr")
    add_run("all loco", 47)
    figures = []
    monkeypatch.setattr(differences, "save_figure", lambda figure, _: figures.append(figure))
    plot_differences(tmp_path, tmp_path / "a.png", metrics=["mask_ap"])

    def drawn(axes):
        labels = [label.get_text() for label in axes.get_yticklabels()]
        return [(labels[line.get_ydata()[0]], *line.get_xdata()) for line in axes.lines[:-1]]

    splits, whole = map(drawn, figures[0].axes)
    half = 2.484138  # Student's t for two degrees of freedom, over the square root of 3
    expected = [
        ("gim", -4 - 2 * half, -4 + 2 * half),
        ("gim", -4),
        ("loco", 2 - half, 2 + half),
        ("loco", 2),
    ]
    assert splits == [pytest.approx(mark) for mark in expected]
    assert whole == [("loco", 7)]


def test_names_stay_text_and_what_is_missing_is_said(add_run, tmp_path, capsys):
    for index, name in enumerate(AWKWARD):
        for split in range(2):
            add_run(f"{index}/{split}", 9 + index * split, split, method=name)
    add_run("partial", split=0)
    page = ElementTree.parse(plot_differences(tmp_path, tmp_path / "a.svg", baseline="a\\b $x$"))
    texts = {node.text for node in page.iter()}
    assert {*AWKWARD} - texts == {"a\\b $x$"}
    assert "scenes-100, minus a\\b $x$" in texts
    said = capsys.readouterr().err
    assert "loco on scenes-100: No result for split 1" in said
    assert "on scenes, with 100 training images." in said


def test_the_command_writes_each_format_and_needs_something_to_compare(add_run, tmp_path):
    add_run("a", method="gim")
    with pytest.raises(UserError, match="No backbone can be compared with gim"):
        plot_differences(tmp_path, tmp_path / "a.png")
    add_run("b", 13)
    for name in ("a.png", "a.PDF"):
        assert main(["plot-differences", str(tmp_path), "--out", str(tmp_path / name)]) == 0
    with Image.open(tmp_path / "a.png") as picture:
        assert picture.format == "PNG"
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")
