# The paper's GIM with PResNet-50 on ImageNet. Other values are Recipe's defaults.
method: gim
arch: presnet
epochs: 100
