"""Rankings and comparisons of probes on generated label maps, whose predictions are made up."""

import json

import numpy as np
import pytest
from PIL import Image

from benchmarks.interval_coverage import in_groups
from locodet import UserError
from locodet.data.images.files import find_images, fingerprint
from locodet.results import compare, make_report, read_result
from locodet.results.comparison.judging import rank_runs
from locodet.results.comparison.ranking_text import describe_rankings
from locodet.results.records.pooling import load_runs
from locodet.scoring.semantic import Areas, areas_of, semantic_scores
from locodet.tasks.segmentation import map_file, write_areas
from tests.results.support import rendered
from tests.results.test_report import Page
from tests.support import ROOT

CLASSES = ["ground", "thing", "never labelled"]


class Probes:
    """Writes a data set in ADE20K's layout, and run folders as the last release wrote them."""

    def __init__(self, folder, val, train=("plain",), side=10):
        self.folder, self.root = folder, folder / "data"
        self.labels = np.zeros((20, 20), int)
        self.labels[:side, :side] = 1
        for role, stems in (("training", train), ("validation", val)):
            for part, pixels in (("images", 0 * self.labels), ("annotations", self.labels + 1)):
                (self.root / part / role).mkdir(parents=True)
                for stem in stems:
                    path = self.root / part / role / f"{stem}.png"
                    Image.fromarray(pixels.astype(np.uint8)).save(path)
        lines = ["Idx\tName", *(f"{at + 1}\t{name}" for at, name in enumerate(CLASSES))]
        (self.root / "objectInfo150.txt").write_text("\n".join(lines))
        self.images = find_images(self.root / "images/validation")

    def add(self, name, missed, stray=False, seeds=3):
        """``missed`` gives the share of the thing's pixels that is lost, from an image's stem."""
        for seed in range(seeds):
            run, counts = self.folder / name / str(seed), []
            (run / "predictions").mkdir(parents=True)
            rng = np.random.default_rng([seed, *name.encode()])
            for at, image in enumerate(self.images):
                predicted = np.where(rng.random((20, 20)) < missed(image.stem), 0, self.labels)
                if stray and at == 0:
                    predicted[-1, -1] = 2
                counts.append(areas_of(self.labels, predicted, len(CLASSES)))
                Image.fromarray(predicted.astype(np.uint8)).save(map_file(run, at, image))
            write_areas(run, areas := Areas(*np.stack(counts, axis=1)))
            metrics, ious = semantic_scores(areas, CLASSES)
            record = read_result(ROOT / "tests/formats/segmentation/finished")
            record.update(method=name, seed=seed, classes=CLASSES, departures=[])
            record.update(metrics=metrics, per_class={"miou": ious})
            record["annotations"]["val"].update(
                image_fingerprint=fingerprint(self.images), images=len(self.images)
            )
            (run / "result.json").write_text(json.dumps(record))
            (run / "resolved_settings.json").write_text(json.dumps({"data_root": str(self.root)}))
        return self.folder / name

    def rank(self, *names, groups=None):
        runs = {name: load_runs(self.folder / name)[0] for name in names}
        return rank_runs(runs, None, groups, [], {})


def plain(count):
    return [f"img{n:03d}" for n in range(count)]


def frames(videos, length):
    return [f"video{v:02d}_frame{f}" for v in range(videos) for f in range(length)]


def verdicts(ranking):
    return [row.verdict for row in ranking.backbones]


def test_one_pixel_of_a_class_without_labels_decides_nothing(tmp_path):
    probes = Probes(tmp_path, plain(30))
    a, b = probes.add("a", lambda _: 0.3), probes.add("b", lambda _: 0.3, stray=True)
    assert read_result(b / "0")["metrics"]["miou"] < read_result(a / "0")["metrics"]["miou"] - 20

    ranking = probes.rank("a", "b")
    assert (ranking.metric, verdicts(ranking)) == ("miou_present", ["best", "cannot tell"])
    assert abs(ranking.backbones[1].gap) < 1
    result = compare(a, b, resamples=200)
    assert result["metrics"]["miou"] == result["metrics"]["miou_present"]
    assert abs(result["metrics"]["miou"]["difference"]) < 1
    assert result["unlabelled"] == ["never labelled"]


def test_probes_that_predict_the_background_get_no_verdict_but_a_cause(tmp_path):
    probes = Probes(tmp_path, plain(30), side=4)
    a, b = probes.add("a", lambda _: 0.99), probes.add("b", lambda _: 1)
    ranking = probes.rank("a", "b")
    assert ranking.backbones[1].mean == pytest.approx(48)
    assert verdicts(ranking) == ["no verdict"] * 2 and not ranking.backbones[1].behind
    assert "the 48.0 of always guessing the commonest class" in ranking.no_verdict
    assert "One class has 96.0% of the pixels." in ranking.no_verdict
    assert "no verdict" in compare(a, b, resamples=200)["metrics"]["miou"]["verdict"]

    probes.add("c", lambda _: 0.2)
    ranking = probes.rank("b", "c")
    assert verdicts(ranking) == ["best", "behind"]
    assert ranking.doubts == ["b does not clearly beat always guessing the commonest class."]


def test_a_lead_in_a_few_of_the_videos_is_no_verdict(tmp_path):
    """The 20 videos suit the two differently, and one is ahead by chance."""
    probes, rng = Probes(tmp_path, frames(20, 5)), np.random.default_rng(0)
    noise = rng.normal(0, 1, 20)
    shifts = 0.1 * (noise - noise.mean()) / noise.std() + 0.035
    a = probes.add("a", lambda _: 0.4)
    b = probes.add("b", lambda stem: 0.4 + shifts[int(stem[5:7])])
    assert verdicts(probes.rank("a", "b", groups="none")) == ["best", "behind"]

    ranking = probes.rank("a", "b")
    assert (verdicts(ranking), ranking.groups) == (["best", "cannot tell"], 20)
    assert "form 20 groups. Those are resampled whole" in describe_rankings([ranking])
    found = compare(a, b, resamples=200)
    assert found["groups"] == 20 and "cannot be told" in found["metrics"]["miou"]["verdict"]
    assert compare(a, b, resamples=200, groups=r"frame\d")["groups"] == 5


def test_too_few_groups_give_no_verdict_however_large_the_gap(tmp_path):
    probes = Probes(tmp_path, frames(4, 10))
    a, b = probes.add("a", lambda _: 0.1), probes.add("b", lambda _: 0.8)
    ranking = probes.rank("a", "b")
    assert verdicts(ranking) == ["no verdict"] * 2 and ranking.backbones[1].interval is None
    assert "form only 4 groups" in describe_rankings([ranking])
    assert "only 4 groups" in compare(a, b, resamples=200)["metrics"]["miou"]["verdict"]

    probes.root.rename(tmp_path / "moved")
    assert "could not be sought" in compare(a, b, resamples=200)["independent"]
    assert compare(a, b, resamples=200, data_root=tmp_path / "moved")["groups"] == 4
    with pytest.raises(UserError, match="--groups needs the runs' data"):
        compare(a, b, groups="video..")


def test_the_scores_without_shared_images_are_given_with_their_order(tmp_path):
    probes = Probes(tmp_path, [*plain(20), *frames(20, 1)], [f"{s}9" for s in frames(20, 1)])
    probes.add("remembers", lambda stem: 0 if "video" in stem else 1, seeds=1)
    probes.add("honest", lambda _: 0.7, seeds=1)
    ranking = probes.rank("honest", "remembers")
    assert [row.name for row in ranking.backbones] == ["remembers", "honest"]
    assert ranking.backbones[0].unshared == pytest.approx(75 / 2)
    assert ranking.doubts[0].startswith("20 of the 40 validation images share a group")
    assert ranking.doubts[0].endswith("the order changes to: honest, remembers.")
    grid, _ = rendered(describe_rankings([ranking]))
    assert (grid[0][-1], grid[1][-1]) == ("Without shared images", "37.5")


def test_the_report_shows_the_worst_images_and_those_that_differ(tmp_path):
    probes = Probes(tmp_path, plain(12))
    probes.add("a", lambda stem: 1 if stem < "img003" else 0.1, seeds=1)
    probes.add("b", lambda stem: 1 if stem < "img003" else 0.9 if stem > "img008" else 0.1, seeds=1)
    texts = Page(make_report(tmp_path, tmp_path / "report.html")).texts
    shown = [text[-7:-4] for text in texts if text.startswith("Annotations: img")]
    assert ({*shown[:3]}, {*shown[3:6]}) == ({"000", "001", "002"}, {"009", "010", "011"})
    assert "a, seed 0: mIoU 37.5" in texts


@pytest.mark.slow
def test_resampling_groups_ends_the_false_verdicts_of_resampling_images():
    found = in_groups(20, 5, 60, np.random.default_rng(0))
    assert found["groups"] <= 5 < found["images"]
    assert in_groups(10, 10, 2, np.random.default_rng(0))["no verdict"] == 100


@pytest.mark.parametrize(
    ("missed", "verdict", "sign", "words"),
    [
        (0.1, "helped", 1, "The unlabelled images helped: base + LoCo, 20 epochs has +"),
        (0.5, "harmed", -1, "The unlabelled images did harm: base + LoCo, 20 epochs has -"),
        (0.3, "cannot tell", 0, "Whether the unlabelled images helped cannot be told"),
    ],
)
def test_an_adapted_backbone_is_judged_against_its_source_alone(
    tmp_path, missed, verdict, sign, words
):
    probes = Probes(tmp_path, plain(30))
    source = {"method": "base", "epochs": None, "source_sha256": "base"}
    data = {"images": 9, "fingerprint": ""}
    pretraining = {"recipe": {"seed": 0, "epochs": 20}, "data": data, "epoch": 20, "source": source}
    adapted = {"method": "base + LoCo", "pretraining": pretraining}
    for name, share, meta in (("base", 0.3, {}), ("after", missed, adapted), ("rival", 0.02, {})):
        for file in probes.add(name, lambda _, share=share: share).glob("*/result.json"):
            record = json.loads(file.read_text())
            record["backbone"].update(meta, source_sha256=name)
            file.write_text(json.dumps(record))

    ranking = probes.rank("after", "base", "rival")

    [found] = ranking.adaptations
    assert (found.before, found.after, found.verdict) == ("base", "after", verdict)
    assert np.sign(found.interval).mean() == sign
    assert found.interval[0] < found.gap < found.interval[1]
    assert words in describe_rankings([ranking])
    assert probes.rank("after", "rival").adaptations is None
