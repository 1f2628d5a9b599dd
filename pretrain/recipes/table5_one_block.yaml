# The paper's Table 5: units share a stage's first block.
method: loco
sharing: one_block
epochs: 100
