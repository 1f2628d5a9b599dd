import pytest
import yaml

from tests.support import TINY_RUN


@pytest.fixture
def write_plan(scenes, checkpoint, tmp_path, monkeypatch):
    """Two backbones on one split, unless the keywords say otherwise."""
    monkeypatch.chdir(tmp_path)

    def write(**changes):
        plan = {
            "backbones": [
                {"source": str(checkpoint), "name": "a b", "method": "a_b & 50%"},
                "random:resnet18-w8",
            ],
            "protocols": [{"config": "loco_quick_frozen", "split_size": 4, "name": "p"}],
            "split_seeds": [1],
            "data_root": str(scenes),
            "options": TINY_RUN,
            "baseline": "random",
            "out": "my sweep",
            **changes,
        }
        (tmp_path / "plan.yaml").write_text(yaml.safe_dump(plan))
        return tmp_path / "plan.yaml"

    return write
