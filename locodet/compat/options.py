"""Values of ``--cfg-options``, in mmengine's syntax."""

from typing import Any

from mmengine.config import DictAction

from locodet.common.errors import UserError


def parse_option(text: str) -> Any:
    try:
        value = DictAction._parse_iterable(text)
    except AssertionError as error:
        raise UserError(f"The brackets in {text!r} do not match.") from error
    # mmengine 0.10.7 deletes every space, also in a path.
    return text.strip("'\"") if isinstance(value, str) else value
