# Not in the study's plan: the same five splits, for as many steps as all labels get. 20 runs.
format_version: 1
needs: This plan uses what `docs/study/run.sh photos DATA` pretrains.
backbones:
  - runs/study/photos/simclr/last.pth
  - runs/study/photos/gim/last.pth
  - runs/study/photos/loco/last.pth
  - random
data_root: runs/study/data/facades
protocols:
  - config: loco_quick_frozen
    name: longer
    split_size: 10%
    options: { train_cfg.max_epochs: 61, train_cfg.val_interval: 61 }
split_seeds: [0, 1, 2, 3, 4]
baseline: simclr
out: runs/study/facades
