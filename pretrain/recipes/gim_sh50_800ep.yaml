# The paper's GIM with ShuffleNet v2-50 on ImageNet. Other values are Recipe's defaults.
method: gim
arch: shufflenet
epochs: 800
