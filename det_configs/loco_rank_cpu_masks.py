# For ranking backbones on CPUs: a detector as narrow as that of loco_quick_frozen.
_base_ = "_base_/fitted.py"
protocol = "loco_rank_cpu_masks"

fitting = dict(
    scale=dict(least_object=16, most_object=24, most_zoom=1.5, least_side=256),
    anchor_scales=[4],  # the one that is nearest to the small objects is used
    least_proposals=300,
    negatives=0.2,
    scorings=4,
)
model = dict(
    tiling=dict(tile=384),
    backbone=dict(depth=18, base_channels=16),
    neck=dict(in_channels=[16, 32, 64, 128], out_channels=32),
    rpn_head=dict(in_channels=32, feat_channels=32),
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
)
train_dataloader = dict(batch_size=2, num_workers=0)
val_dataloader = dict(num_workers=0)

train_cfg = dict(max_iters=2400)
optim_wrapper = dict(optimizer=dict(_delete_=True, type="AdamW", lr=0.001, weight_decay=0.05))
auto_scale_lr = dict(base_batch_size=2)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.01, by_epoch=False, end=50),
    dict(type="CosineAnnealingLR", by_epoch=False),
]
