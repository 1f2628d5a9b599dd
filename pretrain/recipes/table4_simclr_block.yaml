# The paper's Table 4: SimCLR with one block before its MLP.
method: simclr
decoder: block
epochs: 100
