import gc

import pytest

from locodet.common.collector import large_imports


def test_the_collector_is_left_as_it_was_even_if_an_import_fails():
    with large_imports():
        assert not gc.isenabled()
    with pytest.raises(ImportError), large_imports():
        raise ImportError
    assert (gc.isenabled(), gc.get_freeze_count()) == (True, 0)
