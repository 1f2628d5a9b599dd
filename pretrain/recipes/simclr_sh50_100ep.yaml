# The paper's SimCLR with ShuffleNet v2-50 on ImageNet. Other values are Recipe's defaults.
method: simclr
arch: shufflenet
epochs: 100
