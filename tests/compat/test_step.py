import pytest
import torch
from mmdet.models import SingleRoIExtractor
from mmengine.model import BaseModel
from mmengine.optim import OptimWrapper

from locodet.compat.step import TrainStep
from tests.support import load

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


class Line(BaseModel):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Linear(3, 1)

    def forward(self, inputs, mode):
        return {"loss": self.layer(torch.stack(inputs)).square().mean()}


def test_accumulated_parts_make_the_step_of_the_whole_batch():
    data, outcomes = {"inputs": list(torch.rand(8, 3))}, []
    for parts in (1, 4):
        model = Line().to(DEVICE)
        wrapper = OptimWrapper(torch.optim.SGD(model.parameters(), 0.1, momentum=0.9))
        logs = [TrainStep(model, parts, "float32")(data, wrapper) for _ in range(2)]
        outcomes.append((logs, model.state_dict()))
    torch.testing.assert_close(*outcomes)
    assert not torch.equal(model.layer.weight.cpu(), Line().layer.weight)


def test_half_precision_features_do_not_round_the_boxes():
    extractor = SingleRoIExtractor(dict(type="RoIAlign", output_size=1), 1, featmap_strides=[1])
    features = torch.zeros(1, 1, 4, 1100, dtype=torch.bfloat16, device=DEVICE)
    features[..., 1026] = 1
    TrainStep(extractor, 1, "bfloat16")
    assert extractor([features], torch.tensor([[0.0, 1026, 1, 1027, 2]], device=DEVICE)) == 1


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_a_run_records_accumulation_and_precision_and_keeps_its_schedule(
    tiny_run, finished_run, tmp_path, precision
):
    if precision == "float16" and DEVICE == "cpu":
        pytest.skip("float16 needs a GPU")
    result = tiny_run(tmp_path, {"accumulate": 2, "precision": precision})
    found = {item["setting"]: item["run"] for item in result["departures"]}
    assert (found["accumulate"], found["precision"]) == (2, precision)
    assert (result["training"]["steps"], result["training"]["batch_size"]) == (4, 2)
    ours, plain = (load(folder / "last.pth") for folder in (tmp_path, finished_run))
    assert ours["param_schedulers"] == plain["param_schedulers"]
    assert ours["state_dict"]["neck.fpn_convs.0.bn.num_batches_tracked"] == 8


def test_mixed_precision_with_more_proposals_than_mmcv_suppresses_at_once(tiny_run, tmp_path):
    options = {"precision": "bfloat16", "model.train_cfg.rpn_proposal.nms.split_thr": 10}
    assert tiny_run(tmp_path, options)["training"]["steps"] == 4
