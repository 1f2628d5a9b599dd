# For ranking backbones on GPUs: a detector as wide as the paper's, for 6,000 steps.
# Its sizes in pixels are twice those of loco_rank_cpu_masks, as its anchors are.
_base_ = "_base_/fitted.py"
protocol = "loco_rank_gpu_masks"

fitting = dict(
    scale=dict(least_object=32, most_object=48, most_zoom=2, least_side=512),
    anchor_scales=[4, 8],  # the one that is nearest to the small objects is used
    least_proposals=1000,
    negatives=0.2,
    scorings=4,
)
model = dict(tiling=dict(tile=768))
train_dataloader = dict(batch_size=8)

train_cfg = dict(max_iters=6000)
# AdamW's steps do not depend on the size of the features, as SGD's do.
optim_wrapper = dict(optimizer=dict(_delete_=True, type="AdamW", lr=0.0002, weight_decay=0.05))
auto_scale_lr = dict(base_batch_size=8)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.001, by_epoch=False, end=250),
    dict(type="CosineAnnealingLR", by_epoch=False),
]
