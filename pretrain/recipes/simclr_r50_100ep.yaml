# The paper's SimCLR with ResNet-50 on ImageNet. Other values are Recipe's defaults.
method: simclr
arch: resnet
epochs: 100
