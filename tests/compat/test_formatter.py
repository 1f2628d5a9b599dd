import sys

import pytest

from tests.support import python

FORMAT_A_CONFIG = """
import locodet.compat
from mmengine import Config
print(Config(dict(rate=dict(base=1))).pretty_text)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")
@pytest.mark.parametrize("kept", [0, 0.5])
def test_mmengine_loads_while_the_cache_of_yapf_is_half_written(tmp_path, kept):
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    python("-c", "import yapf", **cache)
    (cached,) = tmp_path.rglob("PatternGrammar*.pickle")
    content = cached.read_bytes()
    cached.write_bytes(content[: int(kept * len(content))])
    assert python("-c", "import yapf", **cache).returncode != 0

    finished = python("-c", FORMAT_A_CONFIG, **cache)
    assert finished.stdout.strip() == "rate = dict(base=1)", finished.stderr
