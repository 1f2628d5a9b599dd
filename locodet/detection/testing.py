"""``loco test``: score a trained detector, and draw its predictions."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mmengine import Config
from torch import Tensor

from locodet.backbones.families import architecture_from_meta
from locodet.common.backbone_request import BackboneRequest, Layer
from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath, sha256_of
from locodet.common.folders import claimed
from locodet.common.json_files import read_json, write_json
from locodet.common.ownership import format_marker, has_marker, refuse_foreign, require_replaceable
from locodet.common.plain_data import as_plain, from_plain
from locodet.common.processes.distributed import from_all, on_first
from locodet.common.processes.environment import hardware, versions
from locodet.common.processes.launch import launch, open_cluster
from locodet.common.progress import say
from locodet.compat.runner import detector_of
from locodet.convert.any_backbone import OpenedBackbone
from locodet.data.annotations import read_annotations
from locodet.data.checks.images import with_found_images
from locodet.data.drawing import Painter
from locodet.data.reading import Reading
from locodet.detection.backbone import choose_backbone, with_backbone
from locodet.detection.config import flatten, load_config, require_kept, spelt_out, task_of_config
from locodet.detection.data import with_validation_data
from locodet.detection.fitting import FITTED, is_fitted
from locodet.detection.model import require_same_features
from locodet.detection.protocol import (
    EMPTY_TEXTS,
    departures,
    own_derived_settings,
    protocol_settings,
    stated_settings,
)
from locodet.detection.run import Detection
from locodet.detection.runner import as_config, evaluated_images, hardware_used, open_detector
from locodet.results.records.record import RunDescription
from locodet.results.records.result import CONFIG_MARKER, PREDICTIONS
from locodet.runs.model import SavedRun
from locodet.tasks.detection import IOU_TYPES
from locodet.tasks.detection_pictures import MIN_SCORE, draw_each_image

_FILE, _CONFIG = "evaluation.json", "evaluation_config.py"
_FORMAT = {"format": "loco-evaluation", "format_version": 1}
_TRAINING_ONLY = ("model.train_cfg", "model.backbone.frozen_stages", "model.backbone.norm_")
_OF_EVALUATION = ("model.test_cfg", "val_")


@dataclass(frozen=True)
class DetectorTest:
    """An evaluation that has been checked, in plain values for any number of processes."""

    detector: str  # the checkpoint
    settings: dict[str, Any]  # the resolved config
    record: dict[str, object]  # the part of the result that is known beforehand


def evaluate(
    config: StrPath,
    checkpoint: StrPath,
    *,
    backbone: StrPath | None = None,
    data_root: StrPath | None = None,
    work_dir: StrPath | None = None,
    cfg_options: Mapping[str, Any] | None = None,
    show_dir: StrPath | None = None,
    show_score: float = MIN_SCORE,
    processes: int | None = None,
    arch: str | None = None,
    layer: Layer | None = None,
) -> dict[str, Any]:
    """Score the ``last.pth`` of a run, and return what is written to ``test/evaluation.json``.

    That folder is made in ``work_dir``, by default the checkpoint's. The checkpoint knows its
    backbone; a ``backbone`` that is given must be that one. ``show_dir`` gets a picture of each
    image with the detections that reach ``show_score``. The rest is as in ``train``.
    """
    checkpoint = Path(checkpoint).expanduser().absolute()
    folder = Path(work_dir or checkpoint.parent).expanduser().absolute() / "test"
    cfg = load_config(config, cfg_options)
    own = {**own_derived_settings(cfg), **flatten(spelt_out(cfg_options or {}, cfg))}
    if data_root is not None:
        cfg.data_root = str(data_root)

    with ExitStack() as claim, open_cluster(processes) as cluster:

        def prepare() -> DetectorTest:
            job = _resolve(cfg, checkpoint, BackboneRequest.of(backbone, arch, layer), folder, own)
            require_kept(Config(job.settings), cfg_options or {})
            if cluster.leads:
                _require_own(folder)
                claim.enter_context(claimed(folder))
                (folder / _FILE).unlink(missing_ok=True)
            return job

        job = on_first(prepare)
        launch(evaluate_and_record, job, cluster)
    if not cluster.leads:
        return {}
    record = read_json(folder / _FILE)
    if show_dir is not None:
        cfg = Config(job.settings)
        task, dataset = task_of_config(cfg), cfg.val_dataloader.dataset
        reading, images = Reading.of(cfg.reading), Path(dataset.data_root, dataset.data_prefix.img)
        truth = read_annotations(Path(cfg.val_evaluator.ann_file), masks=False, reading=reading)
        draw_each_image(
            Painter(with_found_images(truth, images), images, reading.pixel_range),
            [folder / f"{PREDICTIONS}.{IOU_TYPES[key]}.json" for key in task.resampled],
            record["image_ids"],
            Path(show_dir).expanduser(),
            show_score,
        )
    return record


def _require_own(folder: Path) -> None:
    """Raise if an evaluation would replace files that no evaluation wrote."""
    require_replaceable(folder / _FILE, format_marker("loco-evaluation"), "--work-dir")
    if not has_marker(folder / _CONFIG, CONFIG_MARKER):
        present = [*folder.glob(_CONFIG), *folder.glob(f"{PREDICTIONS}.*.json")]
        refuse_foreign(folder, [path.name for path in present], "--work-dir")


def evaluate_and_record(job: DetectorTest) -> None:
    """Do the part of an evaluation that every process takes."""
    cfg = as_config(job.settings, _CONFIG)
    saved = Detection.read_checkpoint(Path(job.detector))
    architecture = architecture_from_meta(saved["run"]["backbone"]["arch"])
    with open_detector(cfg, architecture, None) as opened:
        runner, metric = opened.runner, opened.metric
        try:  # mmengine's own loading would only log a mismatch
            detector_of(runner).load_state_dict(saved["state_dict"])
        except RuntimeError as error:
            raise UserError(f"{job.detector} does not fit this config: {error}") from error
        runner.val()
        ids = evaluated_images(runner)
    record = {
        **_FORMAT,
        **job.record,
        "metrics": metric.scores,
        "per_class": metric.per_class,
        "versions": versions(),
        "hardware": {**hardware(), **hardware_used()},
        "warnings": list(dict.fromkeys(from_all(opened.warnings))),
        "image_ids": ids,
    }
    on_first(lambda: write_json(Path(cfg.work_dir, _FILE), record, indent=2))


def _resolve(
    cfg: Config, path: Path, named: BackboneRequest, folder: Path, own: Mapping[str, object]
) -> DetectorTest:
    """Check that the config and the data fit the detector in ``path``, and make the job."""
    saved = Detection.read_checkpoint(path)
    try:
        run = from_plain(RunDescription, saved.get("run"))
    except ValueError as error:
        raise UserError(f"{path} is damaged: {error}.") from error
    _check_backbone(cfg, run, saved["state_dict"], named, path)
    cfg = with_backbone(cfg, run.backbone, None)
    fitted = {}
    if is_fitted(cfg):  # the scale and the limits stay those of its training
        fitted = {key: run.settings.get(key) for key in FITTED}
        cfg.merge_from_dict({key: value for key, value in fitted.items() if key not in own})
        cfg.val_dataloader.dataset.tiling = dict(cfg.model.tiling)
    # Settings such as the anchors leave the weights' shapes alone, and would only lower the AP.
    now, then = protocol_settings(stated_settings(cfg)), run.settings
    if run.task is None:  # a detector of format version 1 from before empty values were recorded
        now = {key: value for key, value in now.items() if key in then or value not in EMPTY_TEXTS}
    if changed := [
        f"{key} was {then.get(key)}, not {now.get(key)}"
        for key in sorted({*now, *then})
        if key.startswith("model.")
        and not key.startswith(_TRAINING_ONLY + _OF_EVALUATION)
        and now.get(key) != then.get(key)
    ]:
        raise UserError(
            f"{path} was trained with another model: {first_few(changed)}. Pass the "
            "resolved_config.py of its run as the config."
        )
    if (steps := saved["meta"]["iter"]) < saved["steps"]:
        say(f"Warning: {path} is unfinished, at {steps} of {saved['steps']} steps.")

    # The data are read as they were in training, unless an option says otherwise.
    stated = {name: value for name, value in cfg.reading.items() if value is not None}
    cfg.reading = {**Reading.of_settings(then).stated(), **stated}
    cfg, data = with_validation_data(cfg, run.classes)
    # What the protocol asked for on the training labels, where the run departed from that.
    fitted.update({d.setting: d.protocol for d in run.departures if d.setting in fitted})
    data = replace(data, fitted=fitted)
    cfg.update(train_dataloader=None, train_cfg=None, optim_wrapper=None, param_scheduler=None)
    cfg.update(load_from=None, work_dir=str(folder))
    cfg.val_evaluator.outfile_prefix = str(folder / PREDICTIONS)
    listed = [d for d in run.departures if not d.setting.startswith(_OF_EVALUATION)]
    listed += [
        d for d in departures(cfg.protocol, now, data) if d.setting.startswith(_OF_EVALUATION)
    ]
    record: dict[str, object] = {
        "task": task_of_config(cfg).name,
        **{
            key: getattr(run, key)
            for key in ("method", "arch", "pretrain_epochs", "protocol", "seed")
        },
        "dataset": data.name,
        "departures": as_plain(listed),
        "reading": dict(cfg.reading),
        "detector": {"sha256": sha256_of(path), "steps": steps, "fingerprint": run.fingerprint},
        "annotations": as_plain(data.annotations),
    }
    return DetectorTest(str(path), cfg.to_dict(), record)


def _check_backbone(
    cfg: Config, run: RunDescription, weights: dict[str, Tensor], named: BackboneRequest, path: Path
) -> None:
    """The detector's backbone must give the features that it gave, and be the one that is named."""
    require_same_features(SavedRun(path.parent, run, {"state_dict": weights}))
    if named.source is not None:
        found = choose_backbone(cfg, named, run.seed)
        layers = run.backbone.layers
        if is_fitted(cfg) and layers == found.backbone.architecture.evenly_spaced_layers != []:
            found = OpenedBackbone(found.backbone.at_layer(layers), found.name)
        if found.hash_for_fingerprint != run.backbone.hash_for_fingerprint:
            raise UserError(f"{path} was not trained on the backbone {named.source}. Leave it out.")
    elif named.arch is not None or named.layer is not None:
        raise UserError(f"{path} knows its backbone. Leave out --arch and --layer.")
