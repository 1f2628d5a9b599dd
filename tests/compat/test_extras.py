import pytest

from tests.support import python

PROGRAM = """
import sys
from locodet.common.processes.memory import own_this_process
if {ours}:
    own_this_process()
import locodet.detection
loaded = sorted({{"sklearn", "transformers"}} & set(sys.modules))

import torch
from mmdet.models.dense_heads.paa_head import skm
from mmengine.optim import build_optim_wrapper
wrapper = build_optim_wrapper(torch.nn.Linear(1, 1), dict(optimizer=dict(type="Adafactor")))
print(loaded)
for made in (skm.GaussianMixture(2), wrapper.optimizer):
    print(type(made).__module__.partition(".")[0])
"""


@pytest.mark.parametrize(("ours", "loaded"), [(True, []), (False, ["sklearn", "transformers"])])
def test_only_our_processes_go_without_them_until_a_config_needs_them(ours, loaded):
    done = python("-c", PROGRAM.format(ours=ours))
    last = done.stdout.splitlines()[-3:]  # mmengine logs a line before them
    assert last == [str(loaded), "sklearn", "transformers"], done.stderr
