# The paper's Table 4: local, with decoders that complete the network.
method: gim
decoder: full
epochs: 100
