"""A linear probe for semantic segmentation, on a frozen backbone."""

from locodet.segmentation.run import segment

__all__ = ["segment"]
