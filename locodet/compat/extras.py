"""Importing mmdet without transformers and scikit-learn.

mmdet 3.3 and mmengine 0.10.7 import both wherever they are installed. That is a third of the time
to start a process, and reads thousands of files. A detector can need them for two things, which
here load them on first use. mmdet's language models and trackers go without.
"""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from locodet.common.processes.memory import is_our_process


@contextmanager
def without_extras() -> Iterator[None]:
    """Hide the two libraries from the imports inside, in a process that locodet started."""
    names = ("sklearn", "transformers") if is_our_process() else ()
    hidden = [name for name in names if name not in sys.modules]
    for name in hidden:
        sys.modules[name] = None  # type: ignore[assignment]  # importing it now raises ImportError
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
    if "sklearn" in hidden:
        paa_head: Any = importlib.import_module("mmdet.models.dense_heads.paa_head")
        paa_head.skm = SimpleNamespace(GaussianMixture=_gaussian_mixture)
    if "transformers" in hidden:
        optimisers = importlib.import_module("mmengine.optim").OPTIMIZERS
        optimisers.register_module(name="Adafactor", module=_adafactor, force=True)


def _gaussian_mixture(*arguments: Any, **keywords: Any) -> Any:
    return importlib.import_module("sklearn.mixture").GaussianMixture(*arguments, **keywords)


def _adafactor(params: Any, **keywords: Any) -> Any:
    return importlib.import_module("transformers").Adafactor(params, **keywords)
