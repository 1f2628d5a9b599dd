"""LoCo: overlapping units of two stages, each trained by its own contrastive loss.

    res2 -> res3 -> res4 -> res5
    |__________|                    unit 1, decoded from res3
            |__________|            unit 2, decoded from res4
                    |__________|    unit 3, decoded from res5

A loss trains its decoder and the two stages of its unit, and nothing else.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pretrain.backbones._resnet import ResNet


class LoCo(nn.Module):
    def __init__(self, encoder: ResNet, projection_dim: int, temperature: float) -> None:
        super().__init__()
        self.encoder = encoder
        self.temperature = temperature
        # A local decoder widens its receptive field with one downsampling block (the paper's
        # section 4.4). The last stage sees the whole view already.
        *local, last = encoder.channels[1:]
        decoders = [
            nn.Sequential(encoder.block(size, 2 * size, stride=2), _head(2 * size, projection_dim))
            for size in local
        ]
        decoders.append(nn.Sequential(_head(last, projection_dim)))
        names = [f"res{number}" for number in range(3, 3 + len(decoders))]
        self.decoders = nn.ModuleDict(dict(zip(names, decoders, strict=True)))

    def unit_loss(self, name: str, features: Tensor) -> Tensor:
        return info_nce(self.decoders[name](features), self.temperature)

    def local_step(self, views: Tensor) -> dict[str, Tensor]:
        """Add every unit's gradients to ``.grad``, and return the losses by decoder.

        ``views`` is (2N, 3, H, W): the first view of each image, then the second.

        A shared stage receives two output gradients: ``own`` from its decoder and ``from_above``
        through the next stage. Only ``own`` may travel further down, but weight gradients are
        linear in the output gradient. So the stage runs forward once, backward to its input with
        ``own``, and later backward to its weights with the sum. Two stages are alive at a time.
        """
        lower, *upper = self.encoder.stages()
        top = upper[-1]
        lower_output = lower(views)
        lower_own = None  # res2 has no decoder
        losses = {}
        for name, stage in zip(self.decoders, upper, strict=True):
            boundary = lower_output.detach().requires_grad_()
            output = stage(boundary)

            decoded = output.detach().requires_grad_()
            loss = self.unit_loss(name, decoded)
            loss.backward()
            losses[name] = loss.detach()
            own = decoded.grad

            if stage is top:  # nothing will come from above, so one pass serves both purposes
                output.backward(own)
                from_above = boundary.grad
            else:
                (from_above,) = torch.autograd.grad(output, boundary, own, retain_graph=True)

            summed = from_above if lower_own is None else lower_own + from_above
            lower_output.backward(summed, inputs=list(lower.parameters()))
            lower, lower_output, lower_own = stage, output, own
        return losses


def info_nce(projections: Tensor, temperature: float) -> Tensor:
    """SimCLR's loss on (2N, D) rows, where rows i and i + N show the same image.

    Each row picks its partner among all other rows. The two directions' means are summed.
    """
    count = len(projections)
    unit = functional.normalize(projections, dim=1)
    itself = torch.eye(count, dtype=torch.bool, device=unit.device)
    logits = (unit @ unit.T / temperature).masked_fill(itself, -torch.inf)
    partners = torch.arange(count, device=unit.device).roll(count // 2)
    return 2 * functional.cross_entropy(logits, partners)


def _head(channels: int, projection_dim: int) -> nn.Module:
    """Global average pooling and SimCLR's two-layer MLP, whose last norm has no shift."""
    last_norm = nn.BatchNorm1d(projection_dim)
    last_norm.register_parameter("bias", None)
    return nn.Sequential(
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(channels, channels, bias=False),
        nn.BatchNorm1d(channels),
        nn.ReLU(inplace=True),
        nn.Linear(channels, projection_dim, bias=False),
        last_norm,
    )
