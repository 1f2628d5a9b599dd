# The paper's GIM with ResNet-50 on ImageNet. Other values are Recipe's defaults.
method: gim
arch: resnet
epochs: 800
