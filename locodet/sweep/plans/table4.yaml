# The paper's Table 4: the linear probe on ImageNet for each decoder, 12 runs.
# Each checkpoint comes from `loco pretrain RECIPE --out runs/pretraining/RECIPE`.
format_version: 1
needs: This plan needs 12 pretraining runs and data/imagenet. Copy it with --print.
backbones:
  - runs/pretraining/simclr_r50_100ep/last.pth
  - runs/pretraining/gim_r50_100ep/last.pth
  - runs/pretraining/table4_simclr_block/last.pth
  - runs/pretraining/table4_gim_block_no_downsampling/last.pth
  - runs/pretraining/table4_gim_block/last.pth
  - runs/pretraining/table4_gim_two_blocks/last.pth
  - runs/pretraining/table4_gim_stage/last.pth
  - runs/pretraining/table4_gim_full/last.pth
  - runs/pretraining/table4_simclr_mlp4/last.pth
  - runs/pretraining/table4_gim_mlp4/last.pth
  - runs/pretraining/loco_r50_100ep/last.pth
  - runs/pretraining/table4_loco_mlp4/last.pth
protocols: ["probe:linear"]
data_root: data/imagenet # train/ and val/, each with a folder for each class
seeds: [0] # add seeds to get intervals
baseline: simclr
