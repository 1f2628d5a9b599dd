"""Batch normalisation over all processes. torch's own refuses CPU tensors."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm

from locodet.common.errors import UserError
from locodet.common.processes.distributed import gather_rows, sum_over_processes


def synchronise_norms(model: nn.Module) -> None:
    """Replace every batch norm that trains in ``model``. Parameters keep their names."""
    for parent in list(model.modules()):
        for name, child in list(parent.named_children()):
            if not isinstance(child, _BatchNorm) or not child.training:
                continue
            if type(child).forward not in (_BatchNorm.forward, nn.SyncBatchNorm.forward):
                raise UserError(  # timm's includes the activation, which would be lost
                    f"A {type(child).__name__} cannot be shared by processes. Use one process, or "
                    "--set freeze_norms=true."
                )
            setattr(parent, name, nn.SyncBatchNorm.convert_sync_batchnorm(child))
    synchronise_on_cpu(model)


def synchronise_on_cpu(model: nn.Module) -> None:
    """Make the SyncBatchNorm layers of ``model`` accept CPU tensors too."""
    for module in model.modules():
        if isinstance(module, nn.SyncBatchNorm):
            module.__class__ = _SyncNorm


class _SyncNorm(nn.SyncBatchNorm):
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def forward(self, input: Tensor) -> Tensor:
        if input.is_cuda or not self.training:
            return super().forward(input)
        x = input.to(self.running_mean.dtype)
        weight = self.weight if self.affine else torch.ones_like(self.running_mean)
        with torch.no_grad():
            count, mean, variance = _moments(x)
            if count > 1:
                self.running_mean.lerp_(mean, self.momentum)
                self.running_var.lerp_(variance * count / (count - 1), self.momentum)
            self.num_batches_tracked += 1
        normal = _Normalise.apply(x, weight, self.bias, mean, variance, self.eps, max(1, count))
        return normal.to(input.dtype)


def _moments(x: Tensor) -> tuple[int, Tensor, Tensor]:
    """Each channel's count, mean and variance over all processes. Some may hold nothing."""
    own = torch.zeros(3, x.shape[1], dtype=torch.float64)
    if x.numel():
        own[0] = x.numel() // x.shape[1]
        own[2], own[1] = torch.var_mean(x, _other_dims(x), correction=0)
    counts, means, variances = gather_rows(own[None]).unbind(1)
    shares = counts / counts.sum(0).clamp(min=1)
    mean = (shares * means).sum(0)
    variance = (shares * (variances + (means - mean).square())).sum(0)
    return int(counts[:, 0].sum()), mean.to(x.dtype), variance.to(x.dtype)


class _Normalise(torch.autograd.Function):
    """Normalises by given statistics, and differentiates as if it had computed them."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        mean: Tensor,
        variance: Tensor,
        eps: float,
        count: int,
    ) -> Tensor:
        ctx.save_for_backward(x, weight, mean, (variance + eps).rsqrt())
        ctx.count, ctx.has_bias = count, bias is not None
        return functional.batch_norm(x, mean, variance, weight, bias, training=False, eps=eps)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, *by_channel = ctx.saved_tensors
        shape = (-1, *[1] * (x.ndim - 2))
        weight, mean, inverse_std = (tensor.view(shape) for tensor in by_channel)
        normal = (x - mean) * inverse_std
        for_bias, for_weight = gradient.sum(_other_dims(x)), (gradient * normal).sum(_other_dims(x))
        shift, stretch = sum_over_processes(torch.stack([for_bias, for_weight])) / ctx.count
        for_x = (gradient - shift.view(shape) - normal * stretch.view(shape)) * weight * inverse_std
        return for_x, for_weight, for_bias if ctx.has_bias else None, None, None, None, None


def _other_dims(x: Tensor) -> list[int]:
    return [0, *range(2, x.ndim)]
