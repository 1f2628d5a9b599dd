# The full-width frozen protocol for a few hundred to a few thousand images, on one GPU.
# Its length is in steps: on 400 images, the 12 epochs of loco_custom_frozen end inside the warm-up.
_base_ = "loco_custom_frozen.py"
protocol = "loco_small_frozen"

# Half of COCO's batch, at half its learning rate.
train_dataloader = dict(batch_size=8, sampler=dict(type="InfiniteSampler"))
optim_wrapper = dict(optimizer=dict(lr=0.01))
auto_scale_lr = dict(base_batch_size=8)

train_cfg = dict(_delete_=True, type="IterBasedTrainLoop", max_iters=6000, val_interval=6000)
# The milestones are the 1x schedule's: after 8/12 and 11/12.
param_scheduler = _base_.param_scheduler
param_scheduler[1].update(by_epoch=False, milestones=[4000, 5500])
default_hooks = dict(checkpoint=dict(interval=500), logger=dict(log_metric_by_epoch=False))
log_processor = dict(by_epoch=False)
