# For a CPU: the demo's two backbones on three splits of two sizes of its generated scenes, 12 runs.
format_version: 1
needs: This plan uses what `loco demo` leaves in the working folder. Run that first.
backbones:
  - { source: runs/demo/generated-scenes/pretraining/last.pth, name: loco }
  - random
data_root: runs/demo/generated-scenes/generated-scenes
protocols:
  - { config: loco_quick_frozen, split_size: 48 }
  - { config: loco_quick_frozen, split_size: 24 }
split_seeds: [0, 1, 2]
options: { default_hooks.logger.interval: 6 }
baseline: random
