"""A whole evaluation from outside the package, whose metric is an error far above 100.

It guesses each image's price, in cents, by ridge regression on the backbone's pooled features.
"""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.transforms.functional import to_tensor

from locodet import RunError, UserError
from locodet.common.backbone_request import BackboneRequest
from locodet.common.files import sha256_of
from locodet.data.checks.findings import SplitFacts
from locodet.data.images.files import find_images, fingerprint
from locodet.rank import rank_backbones
from locodet.results import compare, make_table
from locodet.results.records.predictions import ImageScores
from locodet.results.records.record import Training
from locodet.results.records.tasks import Metric, Task
from locodet.runs.contract import CheckedData, Choice, Outcome, Probe
from locodet.runs.life import run
from locodet.runs.request import RunRequest, register_evaluation
from locodet.runs.trial import Trial
from locodet.sweep import run_sweep
from tests.support import edit_json, load

ERROR = Metric("price_error", "Error in cents", bounds=(0, math.inf), higher_is_better=False)
PRICES = Task(
    name="prices",
    title="by ridge regression",
    metrics=(ERROR,),
    ranked_by=ERROR.key,
    predictions=ImageScores,
)


@dataclass(frozen=True)
class Ridge:
    penalty: float = 1.0


@register_evaluation
class Pricing(Probe):
    name = "price"
    checkpoint_format = "pricing-checkpoint"
    task, new_tasks, protocols = PRICES, (PRICES,), {"ridge": Ridge}

    @classmethod
    def choose_protocol(cls, root, reading, gpus):
        if (root / "train/prices.json").exists():
            return Choice("price:ridge", "pricing, because there are prices", "there is no other")
        return None

    def check_data(self):
        annotations = {}
        for role in ("train", "val"):
            images = find_images(self.root / role)
            annotations[role] = SplitFacts(
                sha256=sha256_of(self.root / role / "prices.json"),
                image_fingerprint=fingerprint(images),
                images=len(images),
            )
        return CheckedData(name=self.root.name, annotations=annotations)

    @classmethod
    def train_and_score(cls, trial):
        backbone, root = trial.frozen_backbone(torch.device("cpu")), trial.data_root

        def read(role):
            images = torch.stack([to_tensor(Image.open(p)) for p in find_images(root / role)])
            prices = json.loads((root / role / "prices.json").read_text())
            return backbone(images)[0].mean((2, 3)).double().numpy(), np.array(prices)

        (features, prices), (held_out, true_prices) = read("train"), read("val")
        drawn = np.random.default_rng(trial.seed).permutation(len(prices))[:30]
        features, prices = features[drawn], prices[drawn]
        mean, spread = features.mean(0), features.std(0) + 1e-9
        x = (features - mean) / spread
        penalty = cls.settings_of(trial).penalty * np.eye(x.shape[1])
        weights = np.linalg.solve(x.T @ x + penalty, x.T @ (prices - prices.mean()))
        errors = abs((held_out - mean) / spread @ weights + prices.mean() - true_prices)
        ImageScores.write(trial.folder, {ERROR.key: errors.tolist()})
        return Outcome(
            metrics={ERROR.key: float(errors.mean())},
            training=Training(images_evaluated=len(errors)),
            photos=find_images(root / "val"),
        )


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Red things are dear, up to 255 euros."""
    root, noise = tmp_path_factory.mktemp("data") / "shop", np.random.default_rng(0)
    for role in ("train", "val"):
        (root / role).mkdir(parents=True)
        colours = noise.integers(256, size=(40, 3)).tolist()
        for index, colour in enumerate(colours):
            Image.new("RGB", (32, 32), tuple(colour)).save(root / role / f"{index:02d}.png")
        prices = [100 * red + int(noise.integers(2000)) for red, _, _ in colours]
        (root / role / "prices.json").write_text(json.dumps(prices))
    return root


@pytest.fixture(scope="module")
def ranked(shop, backbone, tmp_path_factory):
    """The folder and the ranking of a backbone that sees colours, and of one that sees nothing."""
    out, content = tmp_path_factory.mktemp("ranked"), load(backbone)
    content["state_dict"]["conv1.weight"].zero_()
    content["meta"]["method"] = "blind"
    torch.save(content, out / "blind.pth")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOCO_EVALUATIONS", __name__)
        [ranking] = rank_backbones([out / "blind.pth", backbone], shop, out, seeds=[0, 1])
    return out, ranking


def test_the_lowest_error_wins_with_an_interval(ranked, backbone):
    out, ranking = ranked
    best, blind = ranking["backbones"]
    assert (best["name"], ranking["metric"], ranking["images"]) == (str(backbone), ERROR.key, 40)
    assert 100 < best["mean"] < blind["mean"] / 2
    assert 0 < blind["interval"][0] < blind["gap"] < blind["interval"][1]
    assert (best["behind"], blind["behind"]) == (False, True)
    assert "Error in cents: lower is better." in (out / "ranking.md").read_text()


def test_the_report_and_a_comparison_know_the_direction(ranked):
    out, ranking = ranked
    page = (out / "report.html").read_text()
    assert "Measured by ridge regression: shop" in page
    assert f"{ranking['backbones'][0]['mean']:.1f} ±" in page
    assert "Error in cents: lower is better." in page
    assert "from 0 to 100" not in page and 'class="alert"' not in page

    found = compare(out / "price_ridge/blind", out / "price_ridge/loco")["metrics"][ERROR.key]
    assert found["difference"] == pytest.approx(ranking["backbones"][1]["gap"])
    assert found["over_images"][0] > 0 and "B is ahead" in found["verdict"]


def test_a_sweep_skips_finished_runs_and_lists_departures(ranked, backbone, monkeypatch, capsys):
    out, _ = ranked
    monkeypatch.setenv("LOCO_EVALUATIONS", __name__)
    plan = (out / "plan.yaml").read_text()
    plan = plan.replace("protocols:\n", "protocols:\n- {config: 'price:ridge', name: stiff, ")
    plan = plan.replace("stiff, ", "stiff, seeds: [0], options: {penalty: 9}}\n")
    (out / "more.yaml").write_text(plan + "baseline: blind\n")
    table = run_sweep(out / "more.yaml")
    assert "Runs: 2 to run, 4 to skip." in capsys.readouterr().err
    assert "Departures: penalty = 9 (protocol: 1.0)" in table
    assert "vs blind" in table


def test_the_run_guards_the_backbone_the_bounds_and_the_folder(shop, tmp_path, monkeypatch):
    request = RunRequest(
        evaluation="price",
        protocol="ridge",
        backbone=BackboneRequest("random:resnet18-w8"),
        data_root=str(shop),
        work_dir=str(tmp_path),
    )
    honest, build = Pricing.train_and_score, Trial.frozen_backbone

    def meddling(trial, device):
        module = build(trial, device)
        module.network.conv1.weight.mul_(2)
        return module

    def outcome(error):
        return Outcome(metrics={ERROR.key: error}, training=Training(), photos=[])

    for owner, name, fault, message in [
        (Trial, "frozen_backbone", meddling, "1 frozen backbone tensors changed"),
        (Pricing, "train_and_score", lambda trial: outcome(1), "did not guard its backbone"),
        (Pricing, "train_and_score", lambda t: honest(t) and outcome(-1), "is -1, not a figure"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(RunError, match=message):
            patch.setattr(owner, name, fault)
            run(request, resume=False)
        assert not (tmp_path / "result.json").exists()

    run(request, resume=False)
    with pytest.raises(UserError, match="another config, seed, backbone or data"):
        run(replace(request, seed=1), resume=True)
    edit_json(tmp_path / "result.json", lambda record: record["metrics"].update(price_error=-5))
    with pytest.raises(UserError, match="price_error is -5, not a figure from 0 to inf"):
        make_table(tmp_path)
