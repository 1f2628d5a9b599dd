# The release finished seed 0, was killed inside seed 1, and did not start seed 2.
backbones: [pretraining/last.pth]
protocols: [{ config: loco_quick_frozen, name: quick }]
seeds: [0, 1, 2]
data_root: scenes
out: unfinished
options:
  train_cfg.max_epochs: 3
  train_dataloader.dataset.pipeline.2.scale: [96, 64]
  val_dataloader.dataset.pipeline.1.scale: [96, 64]
  model.neck.out_channels: 2
  model.rpn_head: { in_channels: 2, feat_channels: 2 }
  model.roi_head:
    bbox_roi_extractor: { out_channels: 2 }
    bbox_head: { in_channels: 2, conv_out_channels: 2, fc_out_channels: 4 }
    mask_roi_extractor: { out_channels: 2 }
    mask_head: { in_channels: 2, conv_out_channels: 2 }
