# The paper's Table 4: GIM with two more MLP layers.
method: gim
mlp_layers: 4
epochs: 100
