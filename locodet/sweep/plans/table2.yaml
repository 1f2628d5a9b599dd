# The paper's Table 2: 13 frozen backbones on COCO and Cityscapes, 26 runs.
# Each checkpoint comes from `loco pretrain RECIPE --out runs/pretraining/RECIPE`.
format_version: 1
needs: This plan needs twelve pretraining runs, data/coco and data/cityscapes. Copy it with --print.
backbones:
  - torchvision://resnet50
  - runs/pretraining/simclr_r50_100ep/last.pth
  - runs/pretraining/gim_r50_100ep/last.pth
  - runs/pretraining/loco_r50_100ep/last.pth
  - runs/pretraining/simclr_sh50_100ep/last.pth
  - runs/pretraining/gim_sh50_100ep/last.pth
  - runs/pretraining/loco_sh50_100ep/last.pth
  - runs/pretraining/simclr_r50_800ep/last.pth
  - runs/pretraining/gim_r50_800ep/last.pth
  - runs/pretraining/loco_r50_800ep/last.pth
  - runs/pretraining/simclr_sh50_800ep/last.pth
  - runs/pretraining/gim_sh50_800ep/last.pth
  - runs/pretraining/loco_sh50_800ep/last.pth
protocols: [loco_coco_frozen, loco_cityscapes_frozen]
seeds: [0] # add seeds to get intervals
processes: 8
baseline: simclr
