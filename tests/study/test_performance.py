import json
import re

import pytest

from benchmarks.measure import RECORDS, as_markdown
from benchmarks.trial_tables import trial_tables
from tests.support import ROOT


def test_the_pages_show_each_saved_benchmark_as_it_was_recorded():
    names = ("performance", "measurements", "trained-models")
    page = "".join((ROOT / f"docs/{name}.md").read_text() for name in names)
    records = [json.loads(path.read_text()) for path in RECORDS.glob("*.json")]
    assert records
    for record in records:
        heading, _, *rows = as_markdown(record["headings"], record["rows"]).splitlines()
        assert heading in page
        assert "\n".join(rows) in page


def test_the_readme_has_the_recorded_shares_of_simclrs_memory():
    shares = []
    for network in ("vit-s", "vit-b", "resnet"):
        record = json.loads((RECORDS / f"pretraining_memory_{network}.json").read_text())
        peaks = record["measured"]["peak_gb"]
        shares.append(f"{peaks['LoCo'] / peaks['SimCLR']:.0%}")
    quoted = (
        (ROOT / "README.md").read_text().partition("- In pretraining, ")[2].partition("\n- ")[0]
    )
    assert re.findall(r"\d+%", quoted) == shares


def test_the_readme_has_the_recorded_speed_of_a_ranking():
    record = json.loads((RECORDS / "ranking.json").read_text())
    speed = record["rows"][0][record["headings"].index("Speed")]
    assert f"[{speed} times as fast]" in (ROOT / "README.md").read_text()


def test_the_trials_have_the_tables_that_their_record_gives_and_no_other():
    section = (ROOT / "docs/protocols.md").read_text().partition("\n### Trials\n")[2]
    assert re.findall(r"(?m)(?:^\|.*\n)+", section) == [f"{table}\n" for table in trial_tables()]


@pytest.mark.parametrize(("name", "subject"), [("demo", "`loco demo`"), ("cifar", "Pretraining")])
def test_the_page_has_a_commands_recorded_time(name, subject):
    seconds = json.loads((RECORDS / f"{name}.json").read_text())["measured"]["seconds"]
    page = (ROOT / "docs/measurements.md").read_text()
    assert f"{subject} takes {seconds} s" in " ".join(page.split())


def test_the_estimated_costs_follow_from_the_recorded_flops():
    record = json.loads((RECORDS / "step_64_objects.json").read_text())
    gigaflop = float(record["rows"][-1][record["headings"].index("GFLOP")].split()[0])
    section = (ROOT / "docs/performance.md").read_text().partition("## What a full run may cost")[2]
    rows = re.findall(r"\| ([\d,]+) \| ([\d.]+) \| ([\d.]+) \|\n", section)
    assert len(rows) == 5
    for pairs, factor, hours in rows:
        seconds = int(pairs.replace(",", "")) * float(factor) * gigaflop / 20_000
        assert float(hours) == float(f"{seconds / 3600:.2g}")
