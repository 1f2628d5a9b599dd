"""Reading a model as timm or transformers saves it: its config, weights and normalisation."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.common.backbone_request import HUB
from locodet.common.errors import UserError
from locodet.common.json_files import read_json
from locodet.convert.checkpoints.containers import read_contents
from locodet.convert.hub import repository as hub

# The first that exists is used. An index lists the shards of a large model.
_WEIGHTS = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)


@dataclass(frozen=True)
class ModelFolder:
    """A local folder, or a repository on the hub."""

    source: str  # for messages
    name: str  # for tables
    file: Callable[[str], Path | None]  # by name, if there is one
    origin: dict[str, str] | None = None  # the repository and its commit

    def json(self, name: str) -> dict[str, Any] | None:
        path = self.file(name)
        if path is None:
            return None
        content = read_json(path)
        if not isinstance(content, dict):
            raise UserError(f"{path} must hold a JSON object.")
        return content

    def config(self) -> dict[str, Any]:
        config = self.json(hub.CONFIG)
        if config is None:
            raise UserError(
                f"{self.source} is a folder with no {hub.CONFIG}, so it is in neither timm's nor "
                "transformers' format. For a checkpoint, name its file."
            )
        return config

    def weight_files(self) -> list[Path]:
        unreached = None
        for name in _WEIGHTS:
            try:
                path = self.file(name)
            except hub.NotFetchedError as error:  # the cache may have the weights in another form
                unreached = unreached or error
                continue
            if path is not None:
                return self._shards(name) if name.endswith(".json") else [path]
        raise unreached or UserError(
            f"{self.source} has no weights: no {_WEIGHTS[0]} and no {_WEIGHTS[2]}."
        )

    def _shards(self, index: str) -> list[Path]:
        by_tensor = (self.json(index) or {}).get("weight_map")
        if not isinstance(by_tensor, dict) or not by_tensor:
            raise UserError(f"The {index} of {self.source} lists no files.")
        shards = []
        for name in sorted(set(map(str, by_tensor.values()))):
            is_beside = Path(name).name == name and name.endswith((".safetensors", ".bin"))
            path = self.file(name) if is_beside else None
            if path is None:
                raise UserError(f"{self.source} lacks the shard {name}, which its {index} lists.")
            shards.append(path)
        return shards

    def normalisation(self) -> dict[str, Any]:
        """The ``mean``, ``std`` and ``channel_order`` that the model's files state, if they do."""
        config = self.config()
        if "model_type" not in config or config["model_type"] == "timm_wrapper":
            settings = config.get("pretrained_cfg") or config
            return self._on_pixel_scale(settings.get("mean"), settings.get("std"), 255)
        settings = self.json("preprocessor_config.json")
        if settings is None:
            settings = (self.json("processor_config.json") or {}).get("image_processor", {})
        try:
            scale = (
                1 / settings.get("rescale_factor", 1 / 255)
                if settings.get("do_rescale", True)
                else 1
            )
        except (TypeError, ZeroDivisionError) as error:
            raise UserError(
                f"The rescale_factor of {self.source} is not a number above 0."
            ) from error
        if settings.get("do_normalize") is False:
            return self._on_pixel_scale(0, 1, scale)
        return self._on_pixel_scale(settings.get("image_mean"), settings.get("image_std"), scale)

    def _on_pixel_scale(self, mean: Any, std: Any, scale: float) -> dict[str, Any]:
        if mean is None or std is None:
            return {}
        stated: dict[str, Any] = {"channel_order": "rgb"}
        for name, value in (("mean", mean), ("std", std)):
            values = value if isinstance(value, list) else [value] * 3
            are_numbers = all(type(item) in (int, float) and abs(item) < 1e6 for item in values)
            if len(values) != 3 or not are_numbers or (name == "std" and min(values) <= 0):
                raise UserError(
                    f"{self.source} states the {name} {value!r}, which is not three usable numbers."
                )
            stated[name] = [round(float(item * scale), 6) for item in values]
        return stated


def is_model_folder(source: object) -> bool:
    if isinstance(source, str) and source.startswith(HUB):
        return True
    return Path(str(source)).expanduser().is_dir()


def open_model_folder(source: str) -> ModelFolder:
    if source.startswith(HUB):
        repository = hub.Repository(source)
        origin = {"repository": repository.name, "commit": repository.commit}
        return ModelFolder(source, repository.name.partition("/")[2], repository.file, origin)
    folder = Path(source).expanduser()

    def file(name: str) -> Path | None:
        return folder / name if (folder / name).is_file() else None

    return ModelFolder(source, folder.resolve().name, file)


def read_tensors(files: list[Path]) -> dict[str, Tensor]:
    """The tensors of all shards, through the reader that runs no code."""
    return {key: value for file in files for key, value in read_contents(file).tensors.items()}


def is_fetched(source: str, weights: bool) -> bool:
    """Whether the cache has a repository's config and, if asked, its weights. It asks no server."""
    try:
        with hub.cache_only():
            folder = open_model_folder(source)
            if weights:
                folder.normalisation()
                folder.weight_files()
    except hub.NotFetchedError:
        return False
    return True
