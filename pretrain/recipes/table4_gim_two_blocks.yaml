# The paper's Table 4: local, with two blocks.
method: gim
decoder: two_blocks
epochs: 100
