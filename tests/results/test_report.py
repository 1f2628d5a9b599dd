import base64
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

from locodet.results import make_report, make_table, read_result
from locodet.results.tables.layout import show_time
from locodet.tasks.detection_pictures import at_best_threshold
from tests.results.support import AWKWARD
from tests.support import ROOT


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.anchors = set()
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.anchors |= {value for name, value in attributes if name == "id"}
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
    headings = {"Loss curves", "Errors by kind", "Features", "Accuracy against cost", "Ranking"}
    assert not headings & {*page.texts}
    assert {link[1:] for link in page.links if link.startswith("#")} == page.anchors
    plots = page.plot_texts()
    assert all({*AWKWARD} <= texts for texts in plots)
    assert ["Labelled images" in texts for texts in plots] == [False] * 4 + [True] * 2
    assert sum(text.startswith("No predictions for") for text in page.texts) == 2


def test_a_real_run_has_its_loss_masks_and_provenance(finished_run, tmp_path):
    page = Page(make_report(finished_run, tmp_path / "report.html"))
    [loss] = page.plot_texts()
    assert {"Training loss", "loco"} <= loss
    assert len(page.images("jpeg")) == 3 * 2 + 3
    assert len(page.images("png")) == 3
    assert {"Errors by kind", "Class", "Place", "Missed", "Background"} <= {*page.texts}
    record = read_result(finished_run)
    assert {"Scores by object size", "Mask AP, small", "Time for an image"} <= {*page.texts}
    assert show_time(record["training"]["seconds_per_image"]) in page.texts
    assert f"{record['metrics']['mask_ap_medium']:.1f}" in page.texts
    opening = page.texts[page.texts.index("Backbone evaluation") + 2]
    assert opening.endswith(f"loco scores {record['metrics']['mask_ap']:.1f} (Mask AP).")
    assert {*record["classes"], record["fingerprint"]} <= {*page.texts}


def test_cost_is_in_multiply_adds_only_if_every_record_has_them(add_run, tmp_path):
    def texts():
        return set().union(*Page(make_report(tmp_path, tmp_path / "report.html")).plot_texts())

    add_run("a", method="a", parameters=10**6, multiply_adds=10**9)
    add_run("b", method="b", parameters=10**7, multiply_adds=10**10)
    assert "Billions of multiply-adds for a 224x224 image" in texts()
    add_run("c", method="c", parameters=10**7)
    assert "Millions of parameters" in texts()


def test_predictions_of_another_run_give_no_errors_by_kind(finished_run, scenes, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run")
    truth = json.loads((scenes / "annotations/instances_val.json").read_text())["annotations"]
    perfect = [{**item, "score": 1} for item in truth]
    (run / "predictions.bbox.json").write_text(json.dumps(perfect))
    texts = Page(make_report(run, tmp_path / "report.html")).texts
    assert "Errors by kind" not in texts
    assert any(text.startswith("No errors by kind") and "scores 100.0" in text for text in texts)


def test_a_detector_with_low_scores_is_drawn_at_its_own_best_threshold():
    def matched(image, objects, hits):
        flags = {"dtMatches": [list(hits.values())], "dtIgnore": [[0] * len(hits)]}
        return {"image_id": image, "gtIgnore": [0] * objects, "dtScores": list(hits), **flags}

    matches = [matched(1, 2, {0.3: 7, 0.2: 0, 0.1: 8, 0.06: 0}), matched(2, 1, {0.05: 0})]
    detections = [{"score": score} for item in matches for score in item["dtScores"]]
    model = at_best_threshold("a", detections, matches, images=2)
    assert (model.threshold, len(model.detections)) == (0.1, 3)
    assert (model.found.tolist(), model.false.tolist()) == ([2, 0], [1, 0])
    assert at_best_threshold("a", detections[4:], matches[1:], images=2).detections


def test_published_backbones_have_plain_names(tmp_path):
    records = ROOT / "docs/reference-results/records"
    runs = [records / "single/facades-quick", records / "ranked/facades"]
    table = make_table(runs, "latex", baseline="dinov2-small, dinov2")
    assert "dinov2-small & dinov2 &" in table and "& dinov2 (layer 3,6,9,12) &" in table
    page = make_report(runs[0], tmp_path / "report.html").read_text()
    for text in (table, page):
        assert "384x12" not in text and "length unknown" not in text
