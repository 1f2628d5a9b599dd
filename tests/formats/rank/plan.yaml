# Written by `loco rank`. After editing it, run `loco rank --plan` with this file.
# It is a plan of `loco sweep`, and docs/sweeps.md lists its keys.
format_version: 1
backbones:
- v2/timm.pth
- v2/transformers.pth
protocols:
- config: segment:quick
data_root: segmentation/stripes
seeds:
- 0
processes: 1
options: {}
out: rank
