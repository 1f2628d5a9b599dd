# The paper's Table 5: units share a stage's first two blocks.
method: loco
sharing: two_blocks
epochs: 100
