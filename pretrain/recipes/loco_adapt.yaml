# Goes on from the backbone that --init names, on one GPU. The three recipes differ only in method.
method: loco
arch: init
temperature: 0.2
min_crop_area: 0.2
jitter_strength: 0.5
blur_probability: 0.2

epochs: 20
decoder_epochs: 2
warmup_epochs: 2
batch_size: 64
optimizer: adamw
learning_rate: 0.001
encoder_rate: 0.01
weight_decay: 0.05
freeze_norms: true
workers: 4
