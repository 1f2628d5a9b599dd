# A narrow ResNet-18 on a few hundred images, in minutes on a CPU. `loco demo` uses it.
method: loco
depth: 18
width: 16
temperature: 0.2

# Small views of small crops show objects at about the size that loco_quick_frozen sees them.
image_size: 64
min_crop_area: 0.04
max_crop_area: 0.3
jitter_strength: 0.5
blur_probability: 0

epochs: 40
warmup_epochs: 2
batch_size: 32
learning_rate: 0.42 # SimCLR's rule for small batches: 0.075 x sqrt(batch_size)
workers: 0
