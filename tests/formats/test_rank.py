"""A finished folder of ``loco rank``, with relative paths in its plan. Never regenerate rank/."""

import json
import shutil
from pathlib import Path

from locodet.common.plain_data import from_plain
from locodet.rank import rank_plan
from locodet.results.comparison.ranking import Ranking
from locodet.results.comparison.ranking_text import describe_rankings
from tests.results.test_report import Page

HERE = Path(__file__).parent


def test_a_stored_ranking_is_made_again_without_training(tmp_path, monkeypatch, capsys):
    for name in ("rank", "v2", "segmentation/stripes"):
        shutil.copytree(HERE / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    [stored] = json.loads((HERE / "rank/ranking.json").read_text())["rankings"]

    [ranking] = rank_plan("rank/plan.yaml")

    assert "Runs: 2 to skip." in capsys.readouterr().err
    # The release ranked by "miou", which is the same here, since every class has labels.
    assert (stored["metric"], ranking["metric"]) == ("miou", "miou_present")
    for key in stored.keys() - {"metric", "backbones"}:
        assert ranking[key] == stored[key]
    for before, now in zip(stored["backbones"], ranking["backbones"], strict=True):
        assert before.items() <= now.items()
    assert stored["backbones"][0]["name"] in describe_rankings([from_plain(Ranking, stored)])
    page = Page(tmp_path / "rank/report.html")
    assert len(page.images("png")) == 2
    assert any(
        "Billions of multiply-adds for a 224x224 image" in each for each in page.plot_texts()
    )
