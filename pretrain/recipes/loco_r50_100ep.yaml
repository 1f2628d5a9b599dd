# The paper's LoCo with ResNet-50 on ImageNet. Other values are Recipe's defaults.
method: loco
arch: resnet
epochs: 100
