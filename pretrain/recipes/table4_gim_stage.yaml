# The paper's Table 4: local, with a decoder as deep as the next stage.
method: gim
decoder: stage
epochs: 100
