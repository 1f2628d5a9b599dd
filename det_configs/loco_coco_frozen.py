# The paper's Table 2 on COCO: Mask R-CNN on a frozen backbone, with the 1x schedule.
_base_ = [
    "_base_/mask_rcnn_syncbn.py",
    "_base_/coco.py",
    "_base_/schedule_1x.py",
    "_base_/runtime.py",
]
protocol = "loco_coco_frozen"
