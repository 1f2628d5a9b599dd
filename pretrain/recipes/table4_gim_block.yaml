# The paper's Table 4: local, with one block. Also Table 5's row without sharing.
method: gim
decoder: block
epochs: 100
