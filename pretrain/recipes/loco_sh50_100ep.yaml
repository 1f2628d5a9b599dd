# The paper's LoCo with ShuffleNet v2-50 on ImageNet. Other values are Recipe's defaults.
method: loco
arch: shufflenet
epochs: 100
