# The paper's SimCLR with PResNet-50 on ImageNet. Other values are Recipe's defaults.
method: simclr
arch: presnet
epochs: 100
