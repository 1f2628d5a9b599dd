import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from locodet import UserError
from locodet.data import check_data, import_data
from locodet.data.splits import draw_positions
from tests.data.test_groups import landscape
from tests.importing.support import folders, photo, save, stems_of, write
from tests.support import edit_json


def label(src, stems):
    for at, stem in enumerate(stems):
        photo(src / f"images/{stem}.jpg", 40 + at, 40)
        write(src / f"labels/{stem}.txt", "0 .5 .5 .2 .2")


def sources(out, role):
    return {stem.partition("_")[0] for stem in stems_of(out, role)}


@settings(max_examples=15)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=8), st.integers(0, 99))
def test_a_drawn_split_keeps_each_video_whole_and_is_near_its_size(lengths, seed):
    with folders() as (src, out):
        label(src, [f"video{v}_frame{f}" for v, count in enumerate(lengths) for f in range(count)])
        import_data(src, out, val="50%", seed=seed)
        assert not sources(out, "train") & sources(out, "val")
        assert len(stems_of(out, "train")) + len(stems_of(out, "val")) == sum(lengths)
        assert abs(len(stems_of(out, "val")) - sum(lengths) // 2) <= max(lengths) / 2


def test_copies_stay_on_one_side(src, out):
    stems = [f"{letter}_{copy}" for letter in "abcdef" for copy in "xy"]
    label(src, stems)
    for at, stem in enumerate(stems):
        save(src / f"images/{stem}.jpg", landscape(at // 2), quality=40 + at)
    import_data(src, out, val="50%")
    assert len(sources(out, "train")) == len(sources(out, "val")) == 3


def test_stated_groups_are_kept_whole_and_remembered(src, out):
    label(src, [f"{letter}_{copy}" for letter in "abcd" for copy in "xyz"])
    import_data(src, out, val="50%", groups="^(.)_")
    assert len(sources(out, "train")) == len(sources(out, "val")) == 2
    assert "12 images lie in 4 groups of two or more, by the --groups of" in check_data(out)
    with pytest.raises(UserError, match="all images in one group"):
        import_data(src, out, groups="jpg", overwrite=True)


def test_one_found_group_is_divided_with_a_warning(src, out, capsys):
    label(src, "abcde")
    for stem in "abcde":
        save(src / f"images/{stem}.jpg", landscape(0))
    import_data(src, out)
    assert len(stems_of(out, "val")) == 1
    assert "the split divides one group" in capsys.readouterr().err


def test_a_split_that_a_release_drew_stays_as_it_is(src, out):
    stems = [f"video{video}_frame{frame}" for video in range(3) for frame in range(5)]
    label(src, stems)
    as_released = sorted(stems[at] for at in draw_positions([f"{s}.jpg" for s in stems], 3, 0))
    import_data(src, out, groups="none")
    edit_json(
        out / "import.json", lambda record: [record.pop(k) for k in ("groups", "keeps_groups")]
    )
    for options in ({}, {"overwrite": True}):
        import_data(src, out, **options)
        assert stems_of(out, "val") == as_released
    assert "An earlier release" in " ".join(
        json.loads((out / "import.json").read_text())["account"]
    )
    assert len(sources(import_data(src, out.with_name("new")), "val")) == 1
