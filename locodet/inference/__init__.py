"""Using a run's model: on new images, and as an ONNX file."""

from typing import TYPE_CHECKING

from locodet.common.lazy import lazy_names

if TYPE_CHECKING:
    from locodet.inference.onnx_export import export
    from locodet.inference.prediction import predict

__all__ = ["export", "predict"]
__getattr__ = lazy_names(
    __name__,
    {"export": "locodet.inference.onnx_export", "predict": "locodet.inference.prediction"},
)
