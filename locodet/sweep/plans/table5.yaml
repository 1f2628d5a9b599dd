# The paper's Table 5: the linear probe on ImageNet for each kind of sharing, 8 runs.
# Each checkpoint comes from `loco pretrain RECIPE --out runs/pretraining/RECIPE`.
format_version: 1
needs: This plan needs 8 pretraining runs and data/imagenet. Copy it with --print.
backbones:
  - runs/pretraining/table4_gim_block/last.pth
  - runs/pretraining/table5_upper_only/last.pth
  - runs/pretraining/table5_soft_1e-4/last.pth
  - runs/pretraining/table5_soft_1e-3/last.pth
  - runs/pretraining/table5_soft_1e-2/last.pth
  - runs/pretraining/table5_one_block/last.pth
  - runs/pretraining/table5_two_blocks/last.pth
  - runs/pretraining/loco_r50_100ep/last.pth
protocols: ["probe:linear"]
data_root: data/imagenet # train/ and val/, each with a folder for each class
seeds: [0] # add seeds to get intervals
baseline: loco
