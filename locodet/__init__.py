"""From a self-supervised checkpoint to a table of detection and segmentation results.

Public names are those in the ``__all__`` of this package and its subpackages. Modules whose
names start with an underscore are private.
"""

from locodet.common.errors import RunError, UserError

__all__ = ["RunError", "UserError", "__version__"]
__version__ = "0.1.0"
