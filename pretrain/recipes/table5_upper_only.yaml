# The paper's Table 5: a shared stage learns from the upper unit only.
method: loco
sharing: upper_only
epochs: 100
