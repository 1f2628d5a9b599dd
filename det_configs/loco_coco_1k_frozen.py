# The splits and schedule of the paper's Table 3 on COCO-1K, with the whole backbone frozen.
_base_ = "loco_coco_10k_frozen.py"
protocol = "loco_coco_1k_frozen"

split = dict(size=1000)
expected_data = dict(train_images=1000)
train_cfg = dict(max_iters=15000, val_interval=15000)
param_scheduler = _base_.param_scheduler
param_scheduler[1].milestones = [10000, 13750]
