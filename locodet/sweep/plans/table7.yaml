# The paper's Table 7: the linear probe on ImageNet for PResNet-50, 3 runs.
# Each checkpoint comes from `loco pretrain RECIPE --out runs/pretraining/RECIPE`.
format_version: 1
needs: This plan needs 3 pretraining runs and data/imagenet. Copy it with --print.
backbones:
  - runs/pretraining/simclr_pr50_100ep/last.pth
  - runs/pretraining/gim_pr50_100ep/last.pth
  - runs/pretraining/loco_pr50_100ep/last.pth
protocols: ["probe:linear"]
data_root: data/imagenet # train/ and val/, each with a folder for each class
seeds: [0] # add seeds to get intervals
baseline: simclr
