# The study's detectors: four backbones, on all labels and on five splits of a tenth. 24 runs.
format_version: 1
needs: This plan uses what `docs/study/run.sh photos DATA` pretrains.
backbones:
  - runs/study/photos/simclr/last.pth
  - runs/study/photos/gim/last.pth
  - runs/study/photos/loco/last.pth
  - random
data_root: runs/study/data/facades
protocols:
  - { config: loco_quick_frozen, name: all }
  - config: loco_quick_frozen
    name: tenth
    split_size: 10%
    options: { train_cfg.max_epochs: 24, train_cfg.val_interval: 24 }
split_seeds: [0, 1, 2, 3, 4]
baseline: simclr
out: runs/study/facades
