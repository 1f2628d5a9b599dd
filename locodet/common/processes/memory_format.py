"""When a CPU may train with channels last."""

from torch import nn


def channels_last_is_safe(model: nn.Module) -> bool:
    """Whether the model can train with channels last on a CPU.

    It cannot with a strided 1x1 convolution of under 16 channels, which only narrow networks have.
    In torch 2.14, oneDNN then overruns a buffer while it computes the weights' gradient, and
    crashes or gets it wrong (uxlfoundation/oneDNN, report 6035).
    """
    return not any(
        conv.weight.requires_grad and conv.weight.shape[1] < 16 and max(conv.stride) > 1
        for conv in model.modules()
        if isinstance(conv, nn.Conv2d) and conv.kernel_size == (1, 1)
    )
