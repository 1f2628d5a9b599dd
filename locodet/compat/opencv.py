"""mmengine 0.10 requires opencv-python, which cannot load on a server without libGL."""

import importlib

from locodet.common.errors import UserError


def require_opencv() -> None:
    try:
        importlib.import_module("cv2")
    except ImportError as error:
        raise UserError(
            f"OpenCV does not load ({error}). On a server without graphics libraries, run "
            "`pip uninstall -y opencv-python && pip install --force-reinstall --no-deps "
            "opencv-python-headless`."
        ) from error
