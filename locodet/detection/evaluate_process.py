"""The part of ``loco test`` that every process takes."""

from pathlib import Path

from locodet.common.distributed import on_first
from locodet.common.errors import UserError
from locodet.common.json_files import write_json
from locodet.compat.runner import detector_of
from locodet.detection.job import Job, environment, evaluated_images, open_job
from locodet.detection.run_folder import EVALUATION, read_detector

_FORMAT = {"format": "loco-evaluation", "format_version": 1}


def run_evaluation(job: Job) -> None:
    cfg = job.config("evaluation_config.py")
    weights = read_detector(Path(str(job.detector)))["state_dict"]
    with open_job(cfg, None) as (runner, metric):
        try:  # mmengine's own loading would only log a mismatch
            detector_of(runner).load_state_dict(weights)
        except RuntimeError as error:
            raise UserError(f"{job.detector} does not fit this config: {error}") from error
        runner.val()
        ids = evaluated_images(runner)
    record = {**_FORMAT, **job.record, **metric.scores, **environment(), "image_ids": ids}
    on_first(lambda: write_json(Path(cfg.work_dir, EVALUATION), record, indent=2))
