import json

from benchmarks.measure import RECORDS, as_markdown
from tests.support import ROOT


def test_the_page_shows_each_saved_benchmark_as_it_was_recorded():
    page = (ROOT / "docs/performance.md").read_text()
    records = [json.loads(path.read_text()) for path in RECORDS.glob("*.json")]
    assert records
    for record in records:
        heading, _, *rows = as_markdown(record["headings"], record["rows"]).splitlines()
        assert heading in page
        assert "\n".join(rows) in page
