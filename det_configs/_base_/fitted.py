# What the protocols loco_rank_* share. The run fits the scale, the anchors and the limit of
# detections to the training labels, and reads a plain ViT at four depths.
_base_ = "../loco_custom_frozen.py"

image_size = None  # a short side, in place of the one that the labels ask for
train_images = None  # the most to train on

model = dict(type="TiledRCNN", tiling=dict(short_side=None, zoom=None))
train_dataloader = dict(
    sampler=dict(type="InfiniteSampler"),
    dataset=dict(
        type="TiledDataset",
        filter_cfg=None,
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="CutView", with_mask=True),
            dict(type="RandomFlip", prob=0.5),
            dict(type="PackDetInputs", meta_keys=("img_id", "ori_shape", "img_shape", "flip")),
        ],
    ),
)
val_dataloader = dict(
    dataset=dict(
        type="TiledDataset",
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="PackDetInputs", meta_keys=("img_id", "ori_shape")),
        ],
    )
)
val_evaluator = dict(max_detections=100)

train_cfg = dict(_delete_=True, type="IterBasedTrainLoop")
default_hooks = dict(checkpoint=dict(interval=200), logger=dict(log_metric_by_epoch=False))
log_processor = dict(by_epoch=False)
fast = dict(
    keep_views=True,
    set_mode_once=True,
    # These change the rounding, so the released protocols go without them.
    fused_adamw=True,
    channels_last_neck=True,
    batched_features=True,
    onednn_linear=True,
    bfloat16_heads=True,
)
