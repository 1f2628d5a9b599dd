format_version: 1
needs: Run this in the folder that holds it.
backbones:
  - backbone.pth
  - source: pretraining/last.pth
    name: converted
    method: mine
    epochs: 3
  - random:resnet18-w1
protocols:
  - loco_quick_frozen
  - config: loco_quick_frozen
    name: half
    data_root: scenes
    split_size: 50%
    split_seeds: [2]
    seeds: [0, 1]
    options: { train_cfg.max_epochs: 2 }
split_seeds: [0]
seeds: [0]
data_root: scenes
options: { train_cfg.max_epochs: 1 }
processes: 1
baseline: random
out: sweep
