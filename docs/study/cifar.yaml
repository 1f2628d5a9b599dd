# The study's CIFAR recipe. run.sh sets the method and the seed, and nothing else.
depth: 18
width: 16
stem: cifar
temperature: 0.5
image_size: 32
min_crop_area: 0.2
jitter_strength: 0.5
blur_probability: 0
epochs: 6
warmup_epochs: 1
batch_size: 128
learning_rate: 2.0
precision: bfloat16
workers: 0
