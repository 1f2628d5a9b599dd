# The paper's LoCo with PResNet-50 on ImageNet. Other values are Recipe's defaults.
method: loco
arch: presnet
epochs: 100
