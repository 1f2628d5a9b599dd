# The paper's Table 4: LoCo with two more MLP layers.
method: loco
mlp_layers: 4
epochs: 100
