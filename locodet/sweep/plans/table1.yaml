# The paper's Table 1: the linear probe on ImageNet after 800 epochs, 6 runs.
# Each checkpoint comes from `loco pretrain RECIPE --out runs/pretraining/RECIPE`.
format_version: 1
needs: This plan needs 6 pretraining runs and data/imagenet. Copy it with --print.
backbones:
  - runs/pretraining/simclr_r50_800ep/last.pth
  - runs/pretraining/gim_r50_800ep/last.pth
  - runs/pretraining/loco_r50_800ep/last.pth
  - runs/pretraining/simclr_sh50_800ep/last.pth
  - runs/pretraining/gim_sh50_800ep/last.pth
  - runs/pretraining/loco_sh50_800ep/last.pth
protocols: ["probe:linear"]
data_root: data/imagenet # train/ and val/, each with a folder for each class
seeds: [0] # add seeds to get intervals
baseline: simclr
