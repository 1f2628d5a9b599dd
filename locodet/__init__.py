"""From a self-supervised checkpoint to a table of detection and segmentation results.

A name is public if the ``__all__`` of this package or of a subpackage lists it.
"""

from typing import TYPE_CHECKING

from locodet.common.errors import RunError, UserError
from locodet.common.lazy import lazy_names

if TYPE_CHECKING:
    from locodet.convert.any_backbone import load_backbone
    from locodet.inference.loading import load_model

__all__ = ["RunError", "UserError", "__version__", "load_backbone", "load_model"]
__version__ = "0.1.0"
__getattr__ = lazy_names(
    __name__,
    {"load_backbone": "locodet.convert.any_backbone", "load_model": "locodet.inference.loading"},
)
