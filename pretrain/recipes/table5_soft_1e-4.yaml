# The paper's Table 5: copies of a shared stage, tied by an L2 penalty.
method: loco
sharing: soft
tying: 1e-4
epochs: 100
