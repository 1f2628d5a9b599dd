# loco_rank_gpu_boxes, with the whole backbone tuned. Its scale, length and heads are the same.
_base_ = "loco_rank_gpu_boxes.py"
protocol = "loco_rank_gpu_boxes_finetune"

model = dict(backbone=dict(frozen_stages=-1))  # the batch is small, so BN's statistics stay frozen
optim_wrapper = dict(
    constructor="TuningConstructor",
    paramwise_cfg=dict(backbone_lr=0.00001, transformer_lr=0.00005, layer_decay=0.8),
)
find_unused_parameters = True  # such as a ViT's mask token
