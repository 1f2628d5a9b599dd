"""A training step with gradient accumulation and mixed precision.

mmengine 0.10.7 counts each accumulated part as a step, which would shorten warm-up and every
schedule given in steps, and it has no mixed precision on a CPU. mmdet 3.3 casts box coordinates
to the features' type, and bfloat16 would round them to four pixels.
"""

import contextlib
from typing import Any

import torch
from mmdet.models import BaseRoIExtractor, RPNHead
from mmengine.optim import OptimWrapper
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


class TrainStep:
    """Takes the place of ``model.train_step``."""

    def __init__(self, model: nn.Module, parts: int, precision: str) -> None:
        self._model, self._parts, self._dtype = model, parts, getattr(torch, precision)
        if precision != "float32":
            for module in model.modules():
                if isinstance(module, BaseRoIExtractor):
                    module.register_forward_pre_hook(_single_precision_features)
                elif isinstance(module, RPNHead):
                    module.register_forward_hook(_single_precision_outputs)
                elif isinstance(module, nn.SyncBatchNorm):
                    module.register_forward_pre_hook(_single_precision_if_empty)

    def __call__(
        self, data: dict[str, list[Any]], optim_wrapper: OptimWrapper
    ) -> dict[str, Tensor]:
        model: Any = self._model
        shared = isinstance(model, DistributedDataParallel)
        detector = model.module if shared else model
        device = detector.data_preprocessor.device.type
        logged: dict[str, Tensor] = {}
        for index in range(self._parts):
            part = {name: items[index :: self._parts] for name, items in data.items()}
            batch = detector.data_preprocessor(part, True)
            with (
                model.no_sync() if shared and index < self._parts - 1 else contextlib.nullcontext()
            ):
                with torch.autocast(device, self._dtype, enabled=self._dtype != torch.float32):
                    losses = model(**batch, mode="loss")
                loss, values = detector.parse_losses(losses)
                if shared and "loss_cls" not in losses:
                    # An image without objects has no RoI once its features overflow. The other
                    # processes would wait for this gradient, and never reach the guard on the loss.
                    loss = loss + 0 * sum(w.sum() for w in detector.roi_head.bbox_head.parameters())
                optim_wrapper.backward(loss / self._parts)
            for name, value in values.items():
                logged[name] = logged.get(name, 0) + value.detach().float() / self._parts
        optim_wrapper.step()
        optim_wrapper.zero_grad()
        # In one copy. mmengine and the hooks would each wait for the device, for each value.
        return dict(zip(logged, torch.stack([*logged.values()]).cpu(), strict=True))


def _single_precision_features(module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...]:
    return [features.float() for features in args[0]], *args[1:]


def _single_precision_outputs(module: nn.Module, args: Any, outputs: Any) -> tuple[Any, ...]:
    """Cast the RPN's outputs to float32.

    Rounded scores would tie, and mmcv 2.1's NMS fails on 10,000 or more of them.
    """
    return tuple([level.float() for level in levels] for levels in outputs)


def _single_precision_if_empty(module: nn.Module, args: tuple[Tensor]) -> tuple[Tensor]:
    """Cast SyncBN's input to float32 if it is empty.

    In torch 2.14, a rank with no RoI sends its statistics in the input's type, unlike the others.
    """
    return args if args[0].numel() else (args[0].float(),)
