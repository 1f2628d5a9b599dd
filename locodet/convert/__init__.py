"""From a checkpoint to a backbone file that mmdet loads."""

from locodet.common.collector import large_imports

with large_imports():
    import locodet.compat  # noqa: F401  (must precede mmdet)
    from locodet.convert.conversion import convert
    from locodet.convert.inspection import describe

__all__ = ["convert", "describe"]
