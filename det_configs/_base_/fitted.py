# What the protocols loco_rank_* share. The run fits the scale, the anchors and the limit of
# detections to the training labels, and reads a plain ViT at four depths.
_base_ = "../loco_custom_frozen.py"

image_size = None  # a short side, in place of the one that the labels ask for
train_images = None  # the most to train on

# The paper's SyncBN and 4conv-1fc head hardly learn the classes in a short run with a small batch.
# So nothing here depends on the batch, and the box head is Faster R-CNN's, with one box for all
# classes. docs/protocols.md has the trials.
model = dict(
    type="TiledRCNN",
    tiling=dict(short_side=None, zoom=None),
    neck=dict(norm_cfg=dict(type="ChannelNorm")),
    roi_head=dict(
        bbox_head=dict(type="Shared2FCBBoxHead", norm_cfg=None, reg_class_agnostic=True),
        mask_head=dict(norm_cfg=None),
    ),
)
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
