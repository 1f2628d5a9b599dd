"""A backbone as a plain PyTorch module, for use outside a detector."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm

from locodet.backbones.file import BackboneFile
from locodet.common.errors import UserError
from locodet.common.plain_data import as_plain


class FrozenBackbone(nn.Module):
    """Maps float RGB images in [0, 1] to a tuple of (N, C, H, W) maps, finest first.

    It normalises and pads the images as the weights expect, and stays in evaluation mode.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, backbone: BackboneFile) -> None:
        super().__init__()
        self.meta, self.architecture = as_plain(backbone.meta), backbone.architecture
        self.channels, self.strides = self.architecture.channels, self.architecture.strides
        self.network = backbone.build()
        for name in ("mean", "std"):
            values = torch.tensor(self.meta[name], dtype=torch.float32).view(3, 1, 1)
            self.register_buffer(name, values, persistent=False)
        self.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "FrozenBackbone":
        return super().train(False)

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        images = self.prepare(images)
        maps = tuple(self.network(images))
        self.architecture.check_maps(images, maps)
        return maps

    def prepare(self, images: Tensor) -> Tensor:
        """The input of ``network``: in its channel order, normalised, and padded with the mean."""
        if images.ndim != 4 or images.shape[1] != 3 or not images.is_floating_point():
            raise UserError(
                "A backbone takes floats from 0 to 1 in the shape (N, 3, H, W), not "
                f"{images.dtype} in the shape {tuple(images.shape)}."
            )
        if self.meta["channel_order"] == "bgr":
            images = images.flip(1)
        return padded((255 * images - self.mean) / self.std, self.architecture.pad_multiple)


def is_wholly_frozen(network: nn.Module) -> bool:
    """Whether a pass can neither train a weight nor move a norm's statistics."""
    if any(weight.requires_grad for weight in network.parameters()):
        return False
    return not any(isinstance(part, _BatchNorm) and part.training for part in network.modules())


def padded(images: Tensor, multiple: int) -> Tensor:
    """Add zeros below and to the right, up to sides that are multiples."""
    below, right = (-side % multiple for side in images.shape[2:])
    return functional.pad(images, (0, right, 0, below))
