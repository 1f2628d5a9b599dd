import base64
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

from locodet.results import make_report, read_result
from tests.results.support import AWKWARD
from tests.support import ROOT


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())

    def images(self, kind):
        start = f"data:image/{kind};base64,"
        return [base64.b64decode(x.removeprefix(start)) for x in self.links if x.startswith(start)]

    def plot_texts(self):
        plots = map(ElementTree.fromstring, self.images("svg+xml"))
        return [{(node.text or "").strip() for node in plot.iter()} for plot in plots]


def test_the_page_is_whole_offline_and_names_stay_text(add_run, tmp_path):
    for index, name in enumerate(["simclr", *AWKWARD]):
        for size in (100, 1000):
            for split in range(2):
                add_run(f"{index}/{size}/{split}", 9 + index * split / 2, split, size, method=name)
    shutil.copy(ROOT / "tests/formats/v1/probe.json", tmp_path)
    page = Page(make_report(tmp_path, tmp_path / "out/report.html", paper=True))

    assert not page.tags & {"script", "link", "iframe"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert {*AWKWARD, "vs simclr", "Published in Table 3 of Xiong et al. (2020)"} <= {*page.texts}
    plots = page.plot_texts()
    assert all({*AWKWARD} <= texts for texts in plots)
    assert ["Labelled images" in texts for texts in plots] == [False] * 4 + [True] * 2
    assert sum(text.startswith("No masks:") for text in page.texts) == 2


def test_a_real_run_has_its_loss_masks_and_provenance(finished_run, tmp_path):
    page = Page(make_report(finished_run, tmp_path / "report.html"))
    [loss] = page.plot_texts()
    assert {"Training loss", "loco"} <= loss
    assert len(page.images("jpeg")) == 3 * 2
    record = read_result(finished_run)
    assert {*record["classes"], record["fingerprint"]} <= {*page.texts}
