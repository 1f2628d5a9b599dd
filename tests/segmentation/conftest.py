import pytest

from tests.segmentation.support import generate_stripes


@pytest.fixture(scope="session")
def stripes(tmp_path_factory):
    return generate_stripes(tmp_path_factory.mktemp("data") / "stripes", val=24)
