# The study's recipe for the photos. Its runs set the method and the seed, and nothing else.
depth: 18
width: 16
temperature: 0.2
image_size: 96
min_crop_area: 0.08
max_crop_area: 0.6
jitter_strength: 0.5
blur_probability: 0
epochs: 160
warmup_epochs: 5
batch_size: 32
learning_rate: 1.5
precision: float32
workers: 0
