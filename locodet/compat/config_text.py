"""Formatting a config's text once.

mmengine 0.10.7 runs yapf over the whole config four times before the first step, and again for
each checkpoint. Importing this makes it remember the last text.
"""

import functools
from typing import Any

from mmengine.config import config

_format_code = config.FormatCode


@functools.lru_cache(maxsize=1)
def _formatted(text: str, style: tuple[tuple[str, Any], ...]) -> tuple[str, bool]:
    return _format_code(text, style_config=dict(style))


def _format_once(text: str, style_config: dict[str, Any], **unused: Any) -> tuple[str, bool]:
    return _formatted(text, tuple(style_config.items()))


config.FormatCode = _format_once
