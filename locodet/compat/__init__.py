"""Every workaround for an upstream package. Private.

Importing this package makes mmdet importable, so it must come before any import of mmdet.
"""

from locodet.compat.opencv import require_opencv

require_opencv()

from locodet.compat.ops import provide_operators  # noqa: E402  (imports mmcv, which needs cv2)

OPERATORS = provide_operators()
