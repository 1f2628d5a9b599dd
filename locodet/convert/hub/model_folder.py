"""Reading a model as timm or transformers saves it, from a folder or from Hugging Face's hub.

Only JSON files and weights are fetched, so no code of a repository ever reaches the disk.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.common.backbone_request import HUB
from locodet.common.errors import UserError
from locodet.common.json_files import read_json
from locodet.convert.checkpoints.containers import read_contents
from locodet.convert.checkpoints.conventions import WeightSettings

CONFIG = "config.json"
# The first that exists is used. An index lists the shards of a large model.
_WEIGHTS = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
_PATIENCE = 3  # seconds for the hub to answer, if the cache has the model
_CACHE_ONLY = ContextVar("cache_only", default=False)


class NotFetchedError(UserError):
    """A file is not in the cache, and the hub was not reached or not asked."""


@contextmanager
def cache_only(on: bool = True) -> Iterator[None]:
    """Inside this block, repositories are read from the cache, and no server is asked."""
    token = _CACHE_ONLY.set(on)
    try:
        yield
    finally:
        _CACHE_ONLY.reset(token)


class ModelFolder:
    """A model's config, weights and normalisation, in a local folder."""

    origin: dict[str, str] | None = None  # the hub's repository and commit

    def __init__(self, source: str) -> None:
        self.source = source  # for messages
        self._path = Path(source).expanduser()
        self.name = self._path.resolve().name  # for tables

    def file(self, name: str) -> Path | None:
        path = self._path / name
        return path if path.is_file() else None

    def json(self, name: str) -> dict[str, Any] | None:
        path = self.file(name)
        if path is None:
            return None
        content = read_json(path)
        if not isinstance(content, dict):
            raise UserError(f"{path} must hold a JSON object.")
        return content

    def config(self) -> dict[str, Any]:
        config = self.json(CONFIG)
        if config is None:
            raise UserError(
                f"{self.source} is a folder with no {CONFIG}, so it is in neither timm's nor "
                "transformers' format. For a checkpoint, name its file."
            )
        return config

    def weight_files(self) -> list[Path]:
        unreached = None
        for name in _WEIGHTS:
            try:
                path = self.file(name)
            except NotFetchedError as error:  # the cache may have the weights in another form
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

    def normalisation(self) -> WeightSettings:
        """The ``mean``, ``std`` and ``channel_order`` that the model's files state, if they do."""
        config = self.json(CONFIG) or {}
        if "model_type" not in config or config["model_type"] == "timm_wrapper":
            settings = config.get("pretrained_cfg") or config
            return self._on_pixel_scale(settings.get("mean"), settings.get("std"), 255)
        settings = self.json("preprocessor_config.json")
        if settings is None:
            settings = (self.json("processor_config.json") or {}).get("image_processor", {})
        factor = settings.get("rescale_factor", 1 / 255) if settings.get("do_rescale", True) else 1
        try:
            scale = 1 / factor
        except (TypeError, ZeroDivisionError) as error:
            raise UserError(
                f"The rescale_factor of {self.source} is not a number above 0."
            ) from error
        if settings.get("do_normalize") is False:
            return self._on_pixel_scale(0, 1, scale)
        return self._on_pixel_scale(settings.get("image_mean"), settings.get("image_std"), scale)

    def _on_pixel_scale(self, mean: Any, std: Any, scale: float) -> WeightSettings:
        if mean is None or std is None:
            return {}
        stated = WeightSettings(channel_order="rgb")
        for name in ("mean", "std"):
            value = mean if name == "mean" else std
            values = value if isinstance(value, list) else [value] * 3
            are_numbers = all(type(item) in (int, float) and abs(item) < 1e6 for item in values)
            if len(values) != 3 or not are_numbers or (name == "std" and min(values) <= 0):
                raise UserError(
                    f"{self.source} states the {name} {value!r}, which is not three usable numbers."
                )
            stated[name] = [round(float(item * scale), 6) for item in values]
        return stated


class HubRepository(ModelFolder):
    """``hf://OWNER/NAME[@REVISION]``: files are fetched as they are needed, all from one commit."""

    def __init__(self, source: str) -> None:
        match = re.fullmatch(r"([\w.-]+/[\w.-]+)/?(?:@(\S+))?", source.removeprefix(HUB))
        if not match:
            raise UserError(
                f"{source} is not of the form {HUB}OWNER/NAME or {HUB}OWNER/NAME@REVISION."
            )
        self._id, self._revision = match.groups()
        self.source, self.name = source, self._id.partition("/")[2]
        self._from_cache = _CACHE_ONLY.get() or self._is_cached_and_out_of_reach()
        config = self.file(CONFIG)
        if config is None:
            raise UserError(
                f"{source} has no {CONFIG}, so it is in neither timm's nor transformers' format."
            )
        self._revision = config.parent.name  # the cache names its folders by their commits
        self.origin = {"repository": self._id, "commit": self._revision}

    def _is_cached_and_out_of_reach(self) -> bool:
        """Ask the hub once. For each file that a model lacks, its client would retry for 23 s."""
        from huggingface_hub import errors, get_hf_file_metadata, hf_hub_url, try_to_load_from_cache

        try:
            if try_to_load_from_cache(self._id, CONFIG, revision=self._revision) is None:
                return False
            url = hf_hub_url(self._id, CONFIG, revision=self._revision)
            get_hf_file_metadata(url, timeout=_PATIENCE)
        except (errors.HfHubHTTPError, errors.HFValidationError):  # ``file`` explains these
            return False
        except Exception:  # the HTTP client has error types of its own
            return True
        return False

    def file(self, name: str) -> Path | None:
        """The file in the cache, or None if the repository is known to have none of that name."""
        from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

        try:
            return Path(
                hf_hub_download(
                    self._id, name, revision=self._revision, local_files_only=self._from_cache
                )
            )
        except errors.GatedRepoError as error:
            raise UserError(
                f"{self.source} is gated. Accept its terms on its page, and log in with "
                "`hf auth login` or HF_TOKEN."
            ) from error
        except errors.RepositoryNotFoundError as error:
            raise UserError(
                f"There is no repository {self._id}, or it is private. Check the name, or log in "
                "with `hf auth login` or HF_TOKEN."
            ) from error
        except errors.RevisionNotFoundError as error:
            raise UserError(f"{self._id} has no revision {self._revision!r}.") from error
        except errors.LocalEntryNotFoundError as error:
            if try_to_load_from_cache(self._id, name, revision=self._revision) is not None:
                return None  # the cache remembers that there is no such file
            raise self._not_fetched(name, error.__cause__ or error) from error
        except errors.EntryNotFoundError:
            return None
        except errors.HFValidationError as error:
            raise UserError(f"{self.source} is not a repository's name: {error}") from error
        except PermissionError:  # of the cache's folder
            raise
        except Exception as error:  # the HTTP client has error types of its own
            raise self._not_fetched(name, error) from error

    def _not_fetched(self, name: str, cause: BaseException) -> NotFetchedError:
        reason = str(cause).strip().partition("\n")[0]
        return NotFetchedError(
            f"Cannot fetch {name} of {self.source} ({reason}). Without a network, run "
            "`loco convert` on another machine, and copy the backbone file here."
        )


def is_model_folder(source: object) -> bool:
    if isinstance(source, str) and source.startswith(HUB):
        return True
    return Path(str(source)).expanduser().is_dir()


def open_model_folder(source: str) -> ModelFolder:
    return HubRepository(source) if source.startswith(HUB) else ModelFolder(source)


def read_tensors(files: list[Path]) -> dict[str, Tensor]:
    """The tensors of all shards, through the reader that runs no code."""
    return {key: value for file in files for key, value in read_contents(file).tensors.items()}


def is_fetched(source: str, weights: bool) -> bool:
    """Whether the cache has a repository's config and, if asked, its weights. It asks no server."""
    try:
        with cache_only():
            folder = open_model_folder(source)
            if weights:
                folder.normalisation()
                folder.weight_files()
    except NotFetchedError:
        return False
    return True
