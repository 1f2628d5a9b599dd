"""A training step of loco_coco_frozen on two generated 800x1216 images, beside stock mmdet's."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.measure import Contender, Flops, ratios, save_record, spread, take_turns
from locodet.common.processes.devices import local_device
from locodet.common.processes.memory import HUGE_PAGES

_HEIGHT, _WIDTH = 800, 1216
_ARITHMETIC = ("sparse_rpn", "labelled_masks", "fold_norms")  # these carry over to a GPU


class Step:
    def __init__(self, paths: tuple[str, ...], objects: int) -> None:
        import locodet.detection  # noqa: F401, I001  (must precede mmdet)
        from mmdet.registry import MODELS
        from mmengine.logging import MMLogger
        from mmengine.model import revert_sync_batchnorm
        from mmengine.optim import OptimWrapper
        from mmengine.registry import init_default_scope

        from locodet.compat.step import TrainStep
        from locodet.detection.config import load_config
        from locodet.backbones.resnet import ResNet
        from locodet.detection.fast import speed_up

        init_default_scope("mmdet")
        MMLogger.get_current_instance().setLevel("WARNING")  # else it lists every weight
        options = {"model.backbone.init_cfg": None, "model.backbone.zero_init_residual": False}
        torch.manual_seed(0)
        model = MODELS.build(load_config("loco_coco_frozen", options).model)
        for part in (model.neck, model.rpn_head, model.roi_head):
            part.init_weights()
        self._model = model = revert_sync_batchnorm(model).to(local_device()).train()
        # A rate of 0 keeps the weights equal in all contenders, at the same cost.
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        self._optimizer = OptimWrapper(torch.optim.SGD(trained, 0, 0.9, weight_decay=1e-4))
        self._objects = objects
        if paths:
            speed_up(model, ResNet(50, 64), dict.fromkeys(paths, True))
            model.train_step = TrainStep(model, 1, "float32")

    def step(self) -> None:
        torch.manual_seed(1)
        self._model.train_step(_batch(self._objects), self._optimizer)

    def examine(self, proposals: Any) -> dict[str, Any]:
        """With given proposals: rounding can reorder them, and then other RoIs would be sampled."""
        head, made = self._model.rpn_head, []
        predict = head.predict_by_feat

        def replay(*args: Any, **options: Any) -> Any:
            made.extend(predict(*args, **options))
            return proposals or [item.clone() for item in made]

        head.predict_by_feat = replay
        torch.manual_seed(1)
        with Flops() as flops:
            batch = self._model.data_preprocessor(_batch(self._objects), True)
            total, losses = self._model.parse_losses(self._model(**batch, mode="loss"))
            total.backward()
        del head.predict_by_feat
        gradients = [w.grad.flatten() for w in self._model.parameters() if w.grad is not None]
        self._model.zero_grad()
        return {
            "proposals": made,
            "gflop": flops.total / 1e9,
            "losses": np.array([value.item() for name, value in losses.items() if "loss" in name]),
            "gradient": torch.cat(gradients).cpu().numpy(),
        }


def _batch(objects: int) -> dict[str, Any]:
    from mmdet.structures import DetDataSample
    from mmdet.structures.mask import BitmapMasks
    from mmengine.structures import InstanceData

    rng, samples = np.random.default_rng(0), []
    for _ in range(2):
        sizes = np.exp(rng.uniform(np.log(24), np.log(500), (objects, 1))) * rng.uniform(
            0.7, 1.4, (objects, 2)
        )
        corners = rng.uniform(0, [_WIDTH, _HEIGHT] - sizes)
        boxes = np.hstack([corners, corners + sizes]).astype(np.float32)
        masks = np.zeros((objects, _HEIGHT, _WIDTH), np.uint8)
        for mask, (left, top, right, bottom) in zip(masks, boxes.astype(int), strict=True):
            mask[top:bottom, left : (left + right) // 2] = 1
        sample = DetDataSample(metainfo={"img_shape": (_HEIGHT, _WIDTH)})
        sample.gt_instances = InstanceData(
            bboxes=torch.from_numpy(boxes),
            labels=torch.from_numpy(rng.integers(80, size=objects)),
            masks=BitmapMasks(masks, _HEIGHT, _WIDTH),
        )
        samples.append(sample)
    pixels = rng.integers(256, size=(2, 3, _HEIGHT, _WIDTH), dtype=np.uint8)
    return {"inputs": list(torch.from_numpy(pixels)), "data_samples": samples}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=7, help="in each image; COCO's mean is 7")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    import locodet.detection  # noqa: F401  (proposals are unpickled here)

    everything = (*_ARITHMETIC, "roi_align", "channels_last", "reuse_memory")
    settings = {
        "Stock mmdet": ((), "0"),
        "Paths for any device": (_ARITHMETIC, "0"),
        "And those for a CPU": (everything, "1"),
    }
    contenders = {
        name: Contender(partial(Step, paths, args.objects), {HUGE_PAGES: huge})
        for name, (paths, huge) in settings.items()
    }
    stock = contenders["Stock mmdet"].call("examine", None)
    found = {
        name: stock if name == "Stock mmdet" else contender.call("examine", stock["proposals"])
        for name, contender in contenders.items()
    }
    times = take_turns(contenders, "step", args.rounds)
    rows = []
    for name, own in found.items():
        error = np.linalg.norm(own["gradient"] - stock["gradient"]) / np.linalg.norm(
            stock["gradient"]
        )
        rows.append(
            [
                name,
                spread(times[name]),
                ratios(times["Stock mmdet"], times[name]),
                f"{own['gflop']:.0f} ({own['gflop'] / stock['gflop']:.1%})",
                f"{contenders[name].peak_gb():.2f}",
                f"{np.abs(own['losses'] / stock['losses'] - 1).max():.0e}",
                f"{error:.0e}",
            ]
        )
    headings = ["", "Seconds", "Speed", "GFLOP", "Peak GB", "Loss error", "Gradient error"]
    save_record(f"step_{args.objects}_objects", headings, rows, {"seconds": times})
    print("Targets: 1.4 times the speed (goal: 2), at most 86% of the FLOPs, and less memory.")


if __name__ == "__main__":
    main()
