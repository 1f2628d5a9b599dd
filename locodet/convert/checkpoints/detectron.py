"""Which convention to assume for a network under Detectron2's or Caffe2's names."""

from locodet.convert.checkpoints.encoders import CAFFE2, Encoder
from locodet.convert.checkpoints.mapping import renamed

# These export torchvision-style networks under Detectron2's names.
_TORCHVISION_AUTHORS = ("torchvision", "moco", "mmselfsup", "openselfsup", "solo-learn")


def detectron_convention(encoder: Encoder, author: str) -> str | None:
    """Name the convention that the encoder's origin implies, or None if no guess is safe.

    ``author`` is the file's ``__author__``, or empty. Detectron's models descend from MSRA's
    ResNets or from ResNeXts trained in Caffe2, which differ in their input and their strides.
    """
    author = author.lower()
    if author in _TORCHVISION_AUTHORS:
        return "torchvision"
    is_detector = author.startswith("detectron2") or "backbone" in encoder.prefix
    if encoder.naming is not CAFFE2 and not is_detector:
        return None  # somebody's export, from a network of any kind
    if _is_grouped(encoder):
        # When Detectron fused BN, it also moved the input's deviation into the first convolution.
        return "caffe2" if _has_statistics(encoder) else "caffe2-fused"
    if any(key.endswith("_bn_riv") for key in encoder.weights):
        return None  # Caffe2's own name for the variance, so this is not one of MSRA's ResNets
    return "detectron2"


def _is_grouped(encoder: Encoder) -> bool:
    kernel = renamed(encoder).get("layer1.0.conv2.weight")  # (outputs, inputs per group, 3, 3)
    return kernel is not None and kernel.ndim == 4 and kernel.shape[0] > kernel.shape[1]


def _has_statistics(encoder: Encoder) -> bool:
    """Whether the first BN has a mean. A detector that began with fused BN saves zeros there."""
    mean = renamed(encoder).get("bn1.running_mean")
    return mean is not None and bool(mean.any())
