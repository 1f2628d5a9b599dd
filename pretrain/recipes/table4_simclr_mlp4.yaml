# The paper's Table 4: SimCLR with two more MLP layers.
method: simclr
mlp_layers: 4
epochs: 100
