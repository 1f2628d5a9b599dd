"""Classification as an evaluation, for plans and rankings."""

from dataclasses import replace
from pathlib import Path

from locodet.backbones.staged import StagedArchitecture
from locodet.common.errors import UserError, counted
from locodet.common.json_files import digest
from locodet.common.pretrainer import PRETRAINING_INPUT
from locodet.common.processes.devices import select_device
from locodet.convert.any_backbone import OpenedBackbone
from locodet.data.class_folders import ClassFolders, describe_splits, has_class_folders, read_splits
from locodet.data.images.pixel_range import range_for_training
from locodet.data.reading import Reading
from locodet.data.tiling import fixed_sample
from locodet.probes.classification import Logistic, Measurement, PaperProbe, in_usual_order
from locodet.probes.classifiers import accuracy
from locodet.probes.encoders import IMAGE_SIZE, encoder_of, usual_workers
from locodet.results.records.predictions import ImageScores
from locodet.results.records.record import RunDescription, Scores, Training
from locodet.runs.contract import CheckedData, Choice, Outcome, Probe, Setup
from locodet.runs.profile import time_predictions
from locodet.runs.request import RunRequest, register_evaluation
from locodet.runs.trial import Trial
from locodet.tasks.classification import CLASSIFICATION, PAPER_PROTOCOL

_PROTOCOLS = {"linear": PaperProbe, "logistic": Logistic}
_PIXELS_AT_ONCE = 32 * IMAGE_SIZE**2  # 256 images without gradients take about as much memory


@register_evaluation
class Classification(Probe):
    name = "probe"
    checkpoint_format = "loco-classification-checkpoint"
    task, protocols, incidental = CLASSIFICATION, _PROTOCOLS, ("workers",)

    def __init__(self, request: RunRequest) -> None:
        super().__init__(replace(request, options={"workers": usual_workers(), **request.options}))
        if isinstance(self.settings, PaperProbe):
            self.protocol = PAPER_PROTOCOL
        if unused := sorted(self.reading.stated().keys() - {"pixel_range"}):
            raise UserError(f"The option {unused[0]} is for annotation files, not class folders.")

    @classmethod
    def choose_protocol(cls, root: Path, reading: Reading, gpus: int) -> Choice | None:
        if not has_class_folders(root):
            return None
        task = "classification, because the images are in class folders"
        return Choice(
            "probe:logistic", task, "it has no learning rate that could suit one backbone"
        )

    def check_data(self) -> CheckedData:
        splits = _splits(self.root, self.settings)
        return CheckedData(
            name=self.root.resolve().name,
            annotations=describe_splits(splits),
            classes=splits["train"].classes,
            pixel_range=range_for_training(splits["train"].paths, self.reading.pixel_range),
        )

    def set_up(self, backbone: OpenedBackbone, file: Path, seed: int, folder: Path) -> Setup:
        """As in ``loco probe``, a checkpoint of ours is probed at the size of its views."""
        meta = backbone.backbone.meta
        as_pretrained = meta.pretraining and meta.normalisation == PRETRAINING_INPUT
        asked = self.settings.image_size if isinstance(self.settings, Logistic) else 0
        train, val = (self.data.annotations[role].images for role in ("train", "val"))
        augments = isinstance(self.settings, PaperProbe) and self.settings.augment
        epochs = 1 + self.settings.epochs if augments else 1
        setup = super().set_up(backbone, file, seed, folder)
        return replace(
            setup,
            departures=in_usual_order(setup.departures),
            image_size=asked or (None if as_pretrained else IMAGE_SIZE),
            backbone_pixels=(epochs * train + val) * (asked or IMAGE_SIZE) ** 2,
            batch_pixels=_PIXELS_AT_ONCE,
        )

    def fingerprint(self, record: RunDescription) -> str:
        return digest([super().fingerprint(record), record.backbone.image_size])

    @classmethod
    def train_and_score(cls, trial: Trial) -> Outcome:
        settings, backbone = cls.settings_of(trial), trial.job.record.backbone
        splits = _splits(trial.data_root, settings)
        encoder = encoder_of(trial.frozen_backbone(select_device()), backbone, backbone.image_size)
        architecture = trial.backbone.architecture
        as_pretrained = backbone.image_size is None or isinstance(settings, Logistic)
        if backbone.pretraining and as_pretrained and isinstance(architecture, StagedArchitecture):
            # A detector's form of it shrinks the input of a CIFAR stem, and resamples some maps.
            network = architecture.build_encoder().to(encoder.device).eval().requires_grad_(False)
            network.load_state_dict(trial.backbone.state_dict)
            trial.guard.watch(network.state_dict)
            encoder = replace(encoder, network=network, dimension=network.channels[-1])
        if encoder.is_untrained:
            trial.guard.release_statistics()
        found = Measurement(encoder, splits, trial.reading.pixel_range, settings)
        if isinstance(settings, Logistic):
            found.add_logistic(settings, trial)
        else:
            found.add_paper_probe(settings, trial.seed, trial)
        for warning in found.warnings:
            trial.warn(warning)
        for role, kind in (("train", "training image"), ("val", "validation image")):
            if unreadable := len(found.images[role].unreadable):
                trial.warn(f"It left out {counted(unreadable, kind)} that could not be read.")

        correct = found.hits["linear_top1"]
        scores = {"linear_top1": (100.0 * correct).tolist()}
        ImageScores.write(trial.folder, scores, found.labels.tolist())
        by_class: Scores = {}
        for label, name in enumerate(splits["train"].classes):
            own = correct[found.labels == label]
            by_class[name] = accuracy(own) if len(own) else None

        def predict(index: int) -> None:
            _, image = found.images["val"][index, None]
            if image is not None:
                encoder(image[None])

        return Outcome(
            metrics={metric: accuracy(own) for metric, own in found.hits.items()},
            per_class={"linear_top1": by_class},
            training=Training(
                images_trained_on=len(found.trained_on),
                images_evaluated=len(correct),
                seconds_per_image=time_predictions(predict, len(splits["val"].paths)),
            ),
            photos=splits["val"].paths,
        )


def _splits(root: Path, settings: Logistic | PaperProbe) -> dict[str, ClassFolders]:
    """List the images. Of the training images, a fixed sample may be asked for."""
    splits = read_splits(root)
    if isinstance(settings, Logistic) and settings.train_images:
        train = splits["train"]
        kept = fixed_sample(len(train.paths), settings.train_images)
        paths, labels = [train.paths[at] for at in kept], [train.labels[at] for at in kept]
        splits["train"] = replace(train, paths=paths, labels=labels)
    return splits
