# The splits and schedule of the paper's Table 3 on COCO-10K, with the whole backbone frozen.
_base_ = "loco_coco_frozen.py"
protocol = "loco_coco_10k_frozen"

split = dict(size=10000)
expected_data = dict(train_images=10000, train_source_images=118287)
train_dataloader = _base_.train_dataloader
train_dataloader.sampler.type = "InfiniteSampler"
train_dataloader.dataset.pipeline[2].update(type="RandomResize", scale=[(1333, 512), (1333, 800)])

train_cfg = dict(_delete_=True, type="IterBasedTrainLoop", max_iters=60000, val_interval=60000)
# The paper gives no rate or milestones. These are the 1x schedule's: after 8/12 and 11/12.
param_scheduler = _base_.param_scheduler
param_scheduler[1].update(by_epoch=False, milestones=[40000, 55000])
default_hooks = dict(checkpoint=dict(interval=1000), logger=dict(log_metric_by_epoch=False))
log_processor = dict(by_epoch=False)
