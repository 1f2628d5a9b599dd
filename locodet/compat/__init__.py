"""Every workaround for an upstream package. Private.

Importing this package makes mmdet importable, so it must come before any import of mmdet.
"""

from locodet.common.errors import UserError

try:  # mmengine 0.10 requires opencv-python, which cannot load on a server without libGL
    import cv2  # noqa: F401
except ImportError as error:
    raise UserError(
        f"OpenCV does not load ({error}). On a server without graphics libraries, run "
        "`pip uninstall -y opencv-python && pip install --force-reinstall --no-deps "
        "opencv-python-headless`."
    ) from error

from locodet.compat.formatter import import_yapf
from locodet.compat.ops import provide_operators  # imports mmcv, which needs cv2

import_yapf()
HAS_COMPILED_OPERATORS = provide_operators()
