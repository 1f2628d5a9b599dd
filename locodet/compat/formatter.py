"""Importing yapf, the formatter that mmengine imports, while its cache is half written.

yapf 0.43 moves its cached grammar into place before it has written all of it. Of several processes
that start together on a new machine, one may read that file. If the writer is killed then, every
later import fails.
"""

import functools
import importlib
import pickle
import sys
from typing import Any


def import_yapf() -> None:
    """Import yapf. If its cache does not load, build the grammar in memory instead."""
    try:
        importlib.import_module("yapf")
    except (EOFError, pickle.UnpicklingError):
        driver: Any = sys.modules["yapf_third_party._ylib2to3.pgen2.driver"]
        driver.load_grammar = functools.partial(driver.load_grammar, force=True, save=False)
        importlib.import_module("yapf")
