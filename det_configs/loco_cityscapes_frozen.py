# The paper's Table 2 on Cityscapes, without COCO weights. Run `loco prepare-cityscapes` first.
_base_ = "loco_custom_frozen.py"
protocol = "loco_cityscapes_frozen"

data_root = "data/cityscapes/"
expected_data = dict(train_images=2975, val_images=500, val_classes=8)
model = dict(roi_head=dict(bbox_head=dict(num_classes=8), mask_head=dict(num_classes=8)))

train_dataloader = _base_.train_dataloader
train_dataloader.batch_size = 8
train_dataloader.dataset.filter_cfg.filter_crowd_only = True
train_dataloader.dataset.pipeline[2].update(type="RandomResize", scale=[(2048, 800), (2048, 1024)])
val_dataloader = _base_.val_dataloader
val_dataloader.dataset.pipeline[1].scale = (2048, 1024)
val_evaluator = dict(cityscapes="gtFine/val")  # adds the official mask AP

train_cfg = dict(max_epochs=64, val_interval=64)
optim_wrapper = dict(optimizer=dict(lr=0.01))
auto_scale_lr = dict(base_batch_size=8)
param_scheduler = _base_.param_scheduler
param_scheduler[1].milestones = [56]
