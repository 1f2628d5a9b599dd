"""The contract that every backbone keeps, and the families of them.

Start with ``architecture.py``. Only ``in_mmdet.py`` imports the mm packages.
"""

from locodet.common.processes.memory import large_imports

with large_imports():
    from locodet.backbones.architecture import Architecture
    from locodet.backbones.families import register_family

__all__ = ["Architecture", "register_family"]
