# loco_rank_cpu_masks without the mask branch, for data that have boxes alone.
_base_ = "loco_rank_cpu_masks.py"
protocol = "loco_rank_cpu_boxes"

model = dict(
    data_preprocessor=dict(pad_mask=False),
    roi_head=dict(mask_roi_extractor=None, mask_head=None),
    train_cfg=dict(rcnn=dict(mask_size=None)),
)
train_dataloader = _base_.train_dataloader
train_dataloader.dataset.pipeline[1].with_mask = False
