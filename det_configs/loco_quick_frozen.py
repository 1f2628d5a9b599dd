# The structure of loco_coco_frozen, narrow and short enough for a CPU, on any COCO-format data.
# Its numbers compare backbones with each other, not with the paper.
_base_ = "loco_custom_frozen.py"
protocol = "loco_quick_frozen"

model = dict(
    backbone=dict(depth=18, base_channels=16),
    neck=dict(in_channels=[16, 32, 64, 128], out_channels=32),
    # The images are a third of the usual size, so anchors and pyramid levels are scaled down.
    rpn_head=dict(in_channels=32, feat_channels=32, anchor_generator=dict(scales=[4])),
    roi_head=dict(
        bbox_roi_extractor=dict(out_channels=32, finest_scale=28),
        bbox_head=dict(in_channels=32, conv_out_channels=32, fc_out_channels=256),
        mask_roi_extractor=dict(out_channels=32, finest_scale=28),
        mask_head=dict(in_channels=32, conv_out_channels=32),
    ),
    train_cfg=dict(
        rpn_proposal=dict(nms_pre=300, max_per_img=300),
        rcnn=dict(sampler=dict(num=96)),
    ),
    test_cfg=dict(rpn=dict(nms_pre=300, max_per_img=300)),
)

train_dataloader = _base_.train_dataloader
train_dataloader.update(batch_size=2, num_workers=0)
train_dataloader.dataset.pipeline[2].scale = (384, 256)
val_dataloader = _base_.val_dataloader
val_dataloader.update(num_workers=0)
val_dataloader.dataset.pipeline[1].scale = (384, 256)

train_cfg = dict(max_epochs=6, val_interval=6)
# In a thousand steps, AdamW gets further than SGD.
optim_wrapper = dict(optimizer=dict(_delete_=True, type="AdamW", lr=0.003, weight_decay=0.05))
auto_scale_lr = dict(base_batch_size=2)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.01, by_epoch=False, end=50),
    dict(type="CosineAnnealingLR", by_epoch=False),
]
