# The paper's Table 3: 8 backbones tuned on five splits of COCO-10K and of COCO-1K, 80 runs.
# Each checkpoint comes from `loco pretrain RECIPE --out runs/pretraining/RECIPE`.
format_version: 1
needs: This plan needs six pretraining runs and data/coco. Copy it with --print.
backbones:
  - random
  - torchvision://resnet50
  - runs/pretraining/simclr_r50_100ep/last.pth
  - runs/pretraining/gim_r50_100ep/last.pth
  - runs/pretraining/loco_r50_100ep/last.pth
  - runs/pretraining/simclr_r50_800ep/last.pth
  - runs/pretraining/gim_r50_800ep/last.pth
  - runs/pretraining/loco_r50_800ep/last.pth
protocols: [loco_coco_10k_finetune, loco_coco_1k_finetune]
split_seeds: [0, 1, 2, 3, 4]
seeds: [0]
processes: 8
baseline: simclr
