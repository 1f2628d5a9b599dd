# A narrow ResNet-18 on a few hundred images, in minutes on a CPU. `loco demo` uses it.
method: loco
depth: 18
width: 16
temperature: 0.2

# Views are small, so crops are too: objects stay nearer the size at which the detector sees them.
image_size: 64
min_crop_area: 0.08
max_crop_area: 0.6
jitter_strength: 0.5
blur_probability: 0

epochs: 30
warmup_epochs: 2
batch_size: 32
learning_rate: 1.5 # above SimCLR's rule for this batch (0.42), since the run is so short
workers: 0
