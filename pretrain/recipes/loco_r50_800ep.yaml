# The paper's main LoCo run on ImageNet. The other values are Recipe's defaults.
method: loco
depth: 50
epochs: 800
