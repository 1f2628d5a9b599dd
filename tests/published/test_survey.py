"""docs/backbones.md shows what the survey of timm's architectures recorded."""

from collections import Counter

from benchmarks import timm_survey
from benchmarks.measure import as_markdown
from tests.support import ROOT


def test_the_page_on_backbones_shows_the_recorded_survey_of_timm():
    findings = timm_survey.read_survey(timm_survey.RECORD)
    page = (ROOT / "docs/backbones.md").read_text()
    assert as_markdown(*timm_survey.survey_table(findings)) in page
    outcomes = Counter(finding["outcome"] for finding in findings)
    assert {*outcomes} == {"works", "refused"}
    (version,) = {finding["timm"] for finding in findings}
    counts = f"{outcomes['works']} work and {outcomes['refused']} are refused"
    local = sum("its edges stay apart" in finding["reason"] for finding in findings)
    text = " ".join(page.split())
    assert f"{len(findings)} modules of timm {version}, {counts}" in text
    assert f"The reach of {local} is local" in text
