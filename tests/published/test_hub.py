"""The hub's refusals, from a stand-in on 127.0.0.1 that answers as the hub does."""

import hashlib
import http.server
import threading
from types import SimpleNamespace

import pytest
import torch
import yaml
from huggingface_hub import constants

from locodet import UserError, load_backbone
from locodet.convert import convert
from locodet.convert.any_backbone import open_backbone_file
from locodet.results import read_result
from locodet.sweep import run_sweep
from tests.published.models import save, save_timm
from tests.support import TINY_RUN, free_port, load

COMMIT = "c0ffee" + "0" * 34


def use_endpoint(monkeypatch, port):
    template = f"http://127.0.0.1:{port}/{{repo_id}}/resolve/{{revision}}/{{filename}}"
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "ENDPOINT", f"http://127.0.0.1:{port}")


@pytest.fixture
def own_hub(tmp_path, monkeypatch):
    """Serves me/vit, and notes each file that is asked for."""
    save(folder := tmp_path / "served", "dino")
    (folder / "modeling.py").write_text("raise SystemExit")
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            _, owner, name, _, revision, file = self.path.split("/")
            asked.append(file)
            content, status, headers = b"", 200, {"X-Repo-Commit": COMMIT}
            if name == "gated":
                status, headers = 403, {"X-Error-Code": "GatedRepo"}
            elif (owner, name) != ("me", "vit"):
                status, headers = 401, {"X-Error-Code": "RepoNotFound"}
            elif revision not in ("main", "v1", COMMIT):
                status, headers = 404, {"X-Error-Code": "RevisionNotFound"}
            elif not (folder / file).exists():
                status, headers["X-Error-Code"] = 404, "EntryNotFound"
            else:
                content = (folder / file).read_bytes()
                headers["ETag"] = hashlib.sha1(content).hexdigest()
            self.send_response(status)
            for key, value in {**headers, "Content-Length": len(content)}.items():
                self.send_header(key, str(value))
            self.end_headers()
            return content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        use_endpoint(monkeypatch, server.server_port)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield SimpleNamespace(asked=asked, folder=folder)
        server.shutdown()


def test_a_revision_is_recorded_by_its_commit_and_no_code_is_fetched(own_hub, tmp_path):
    meta = convert("hf://me/vit@v1", tmp_path / "b.pth")
    assert (meta["origin"], meta["method"]) == ({"repository": "me/vit", "commit": COMMIT}, "vit")
    assert set(own_hub.asked) == {"config.json", "preprocessor_config.json", "model.safetensors"}


@pytest.mark.parametrize("name", ["dino", "resnet18"])
def test_another_commit_with_the_same_model_is_the_same_backbone(own_hub, tmp_path, name):
    if name == "resnet18":
        save_timm(own_hub.folder, name, {})
    convert("hf://me/vit", tmp_path / "b.pth")
    content = load(tmp_path / "b.pth")
    content["meta"]["origin"]["commit"] = "1" * 40
    torch.save(content, tmp_path / "later.pth")
    assert len({open_backbone_file(tmp_path / file).sha256 for file in ("b.pth", "later.pth")}) == 1


def test_a_random_twin_needs_only_the_config(own_hub):
    assert load_backbone("random:hf://me/vit").architecture.label == "vit-32x3-p8"
    assert set(own_hub.asked) == {"config.json"}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("hf://me/gated", "is gated. Accept its terms"),
        ("hf://me/absent", "There is no repository me/absent"),
        ("hf://me/vit@v2", "has no revision 'v2'"),
        ("hf://vit", "not of the form hf://OWNER/NAME"),
    ],
)
def test_refusals(own_hub, source, message):
    with pytest.raises(UserError, match=message):
        load_backbone(source)


def test_without_a_network_only_the_cache_serves(own_hub, monkeypatch):
    (own_hub.folder / "preprocessor_config.json").unlink()
    online = load_backbone("hf://me/vit").meta
    use_endpoint(monkeypatch, free_port())
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)  # between the client's retries
    assert load_backbone("hf://me/vit").meta == online and sum(pauses) < 0.1
    with pytest.raises(UserError, match=r"Cannot fetch config\.json of hf://me/other.*network"):
        load_backbone("hf://me/other")


def test_a_plan_lists_layers_and_its_dry_run_downloads_nothing(own_hub, scenes, tmp_path):
    plan = {
        "backbones": [{"source": "hf://me/vit", "layer": [1, 3]}],
        "protocols": [{"config": "loco_quick_frozen", "name": "quick"}],
        "data_root": str(scenes),
        "options": TINY_RUN,
        "baseline": "vit",
        "out": str(tmp_path / "out"),
    }
    (file := tmp_path / "plan.yaml").write_text(yaml.safe_dump(plan))
    assert run_sweep(file, dry_run=True).splitlines() == [
        "Would fetch hf://me/vit, so its runs are not checked.",
        "run  quick/vit_layer1/seed0",
        "run  quick/vit_layer3/seed0",
        "2 runs: run 2.",
    ]
    assert own_hub.asked == []

    table = run_sweep(file)

    runs = [tmp_path / f"out/quick/vit_layer{layer}/seed0" for layer in (1, 3)]
    assert [read_result(run)["arch"] for run in runs] == ["vit-32x3-p8-layer1", "vit-32x3-p8"]
    assert table.count("simple pyramid") == 2
    own_hub.asked.clear()
    plan["backbones"].append({"source": "random:hf://me/vit", "layer": 2})
    file.write_text(yaml.safe_dump(plan))
    assert run_sweep(file, dry_run=True).splitlines()[2:] == [
        "run   quick/random_vit_layer2/seed0",
        "3 runs: skip 2, run 1.",
    ]
    assert own_hub.asked == []
