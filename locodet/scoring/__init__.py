"""Average precision, in COCO's style and in Cityscapes' official one."""

from locodet.scoring.files import score

__all__ = ["score"]
