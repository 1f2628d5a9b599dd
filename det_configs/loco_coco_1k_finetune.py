# The paper's Table 3 on COCO-1K: conv1 and res2 are frozen, and the rest is tuned with SyncBN.
_base_ = "loco_coco_1k_frozen.py"
protocol = "loco_coco_1k_finetune"

model = dict(backbone=dict(frozen_stages=1, norm_cfg=dict(type="SyncBN"), norm_eval=False))
random_frozen_stages = -1  # with --backbone random, nothing is frozen
