# The paper's Table 4: local, with one block that does not downsample.
method: gim
decoder: block_no_downsampling
epochs: 100
