"""Telling the user what a conversion found, did and assumed."""

from collections import Counter
from dataclasses import asdict

from locodet.backbones.file import BackboneFile
from locodet.common.errors import counted, first_few
from locodet.convert.checkpoints.encoders import joined
from locodet.convert.checkpoints.recognition import Source


def line(heading: str, text: str) -> str:
    # Keys come from the file, and must not reach the terminal as control characters.
    return f"{heading + ':':<10}" + "".join(c if c.isprintable() else "?" for c in text)


def backbone_lines(backbone: BackboneFile) -> list[str]:
    meta, architecture = backbone.meta, backbone.architecture

    def shown(name: str, text: str) -> str:
        return f"{text} (assumed)" if name in meta.assumed else text

    epochs = "epochs unknown" if meta.epochs is None else counted(meta.epochs, "epoch")
    if meta.pretraining and meta.pretraining.stopped_at:
        epochs = f"unfinished, at {meta.pretraining.stopped_at}"
    parts = [shown("channel_order", meta.channel_order.upper())]
    for name, values in (("mean", meta.mean), ("std", meta.std)):
        parts.append(shown(name, " ".join([name, *(f"{value:g}" for value in values)])))
    maps = ", ".join(
        f"{count} at stride {stride}"
        for count, stride in zip(architecture.channels, architecture.strides, strict=True)
    )
    lines = [
        line("Network", architecture.label),
        line("Maps", f"{maps}; {architecture.count_parameters() / 1e6:.1f} M parameters"),
        line("Label", f"{meta.method}, {epochs}"),
        line("Input", ", ".join(parts)),
    ]
    if meta.origin:
        lines.append(line("Origin", "{repository} at {commit}".format(**meta.origin)))
    if "stride_on" in architecture.unproved_fields:
        lines.append(
            line("Stride", shown("stride_on", f"on the {asdict(architecture)['stride_on']}"))
        )
    if meta.arch.get("stem") == "cifar":
        stem = shown("stem", "no stride and no pooling")
        lines.append(line("Stem", f"{stem}, so the detector shows it images at a quarter size"))
    return lines + [line("Warning", warning) for warning in meta.warnings or []]


def conversion_lines(
    layout: str, dropped: list[str], backbone: BackboneFile, difference: float
) -> list[str]:
    lines = [
        line("Layout", layout),
        line("Dropped", first_few(dropped, limit=6) or "nothing"),
        *backbone_lines(backbone),
        line(
            "Verified",
            f"all {len(backbone.state_dict)} tensors are filled and finite; the largest difference "
            f"in stage outputs is {difference:.3g}",
        ),
    ]
    if backbone.meta.assumed:
        unproved = (
            "what is marked as assumed, such as the normalisation used in training, and changes "
            "that leave no weights, such as dilation or the number of attention heads. Wrong "
            "assumptions lower the scores silently: see --convention"
        )
        lines.append(line("Unproved", unproved))
    return lines


def dropped_groups(source: Source) -> list[str]:
    """The tensors outside the encoder, grouped by the start of their keys, with their counts."""
    prefix = source.encoder.prefix
    used = {joined(prefix, key) for key in source.encoder.weights}
    groups: Counter[str] = Counter()
    for key in source.contents.tensors:
        if key not in used:
            depth = len(prefix.split("."))
            if key.startswith(f"{prefix}."):  # a head inside the encoder, such as its fc
                depth += 1
            groups[".".join(key.split(".")[:depth])] += 1
    return [f"{name} ({count})" for name, count in groups.most_common()]


def grouped(keys: list[str]) -> list[str]:
    """Keys grouped by their first two names, without a tensor's own, with their counts."""
    groups = Counter(".".join(key.split(".")[:-1][:2]) or key for key in keys)
    return [f"{name} ({count})" for name, count in groups.most_common()]
