from tests.support import ROOT, python

SCRIPT = """
import contextlib, gc
from locodet.common.processes.memory import large_imports, own_this_process

frozen = gc.get_freeze_count()
with large_imports():
    assert not gc.isenabled()
with contextlib.suppress(ImportError), large_imports():
    raise ImportError
assert (gc.isenabled(), gc.get_freeze_count()) == (True, frozen)

own_this_process()
before = gc.get_freeze_count()
with large_imports():
    made = [[] for _ in range(1000)]
assert gc.get_freeze_count() > before
"""


def test_a_users_program_keeps_its_collector_as_it_was():
    done = python("-c", SCRIPT, cwd=ROOT)
    assert done.returncode == 0, done.stderr
