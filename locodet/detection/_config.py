"""Finding and reading a config, and applying the user's options to it."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmengine import Config

from pretrain import UserError
from pretrain._errors import suggest
from pretrain._files import StrPath

# Top-level keys that mmengine reads and the bundled configs leave out.
_OTHER_RUNNER_KEYS = ("auto_scale_lr", "compile", "activation_checkpointing")
_REQUIRED_KEYS = ("model", "train_dataloader", "val_dataloader", "val_evaluator", "default_hooks")


def bundled_configs() -> dict[str, Path]:
    """A wheel has them inside the package; a checkout has them beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = next(filter(Path.is_dir, [package / "det_configs", package.parent / "det_configs"]))
    return {file.stem: file for file in sorted(folder.glob("*.py"))}


def load_config(name_or_path: StrPath, options: Mapping[str, Any] | None = None) -> Config:
    path = Path(name_or_path)
    if not path.is_file():
        bundled = bundled_configs()
        if path.stem not in bundled or path.parent not in (Path(), Path("det_configs")):
            raise UserError(f"No config or file is named '{path}'. {suggest(path.stem, bundled)}")
        path = bundled[path.stem]
    try:
        cfg = Config.fromfile(path)
    except Exception as error:  # a config is Python, so it can raise anything
        raise UserError(
            f"Cannot read the config {path}: {type(error).__name__}: {error}"
        ) from error
    if missing := [key for key in _REQUIRED_KEYS if key not in cfg]:
        raise UserError(
            f"{path} sets no {', '.join(missing)}. Base it on a bundled config with `_base_`."
        )
    cfg.setdefault("protocol", path.stem)

    known = {*cfg, *_OTHER_RUNNER_KEYS}
    for key, value in (options or {}).items():
        # mmengine accepts any top-level key, and silently ignores those it does not know.
        if (top := key.split(".")[0]) not in known:
            raise UserError(f"The config has no setting {top!r}. {suggest(top, known)}")
        try:
            cfg.merge_from_dict({key: copy.deepcopy(value)})
        except (KeyError, TypeError, AttributeError) as error:
            raise UserError(f"Cannot set {key}: {error}") from error
    return cfg


def flatten(value: Any, key: str = "") -> dict[str, Any]:
    """Every leaf of a config, by the dotted name that ``--cfg-options`` would use."""
    if isinstance(value, Config):
        value = value.to_dict()
    if isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key: _as_json(value)}
    leaves = {}
    for name, item in value.items():
        leaves.update(flatten(item, f"{key}.{name}" if key else str(name)))
    return leaves


def _as_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, float) and value - value != 0:  # JSON has no infinity or NaN
        return str(value)
    return value if value is None or isinstance(value, int | float | str) else str(value)


def require_options_kept(cfg: Config, options: Mapping[str, Any]) -> None:
    """An option that the backbone file or the data overrode would be ignored silently."""
    resolved = flatten(cfg)
    for key, asked in flatten(dict(options)).items():
        if resolved.get(key, asked) != asked:
            raise UserError(
                f"{key}={asked} conflicts with {resolved[key]}, which comes from the backbone, "
                "the data or another option. Leave that setting out."
            )
