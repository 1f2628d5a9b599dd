"""Telling the user what a conversion found, did and assumed."""

from collections import Counter

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import Backbone
from locodet.common.errors import counted, first_few
from locodet.convert.encoders import joined
from locodet.convert.sources import Source


def line(heading: str, text: str) -> str:
    # Keys come from the file, and must not reach the terminal as control characters.
    return f"{heading + ':':<10}" + "".join(c if c.isprintable() else "?" for c in text)


def backbone_lines(backbone: Backbone) -> list[str]:
    meta, architecture = backbone.meta, Architecture(**backbone.meta["arch"])

    def shown(name: str, text: str) -> str:
        return text + " (assumed)" * (name in meta["assumed"])

    epochs = "epochs unknown" if meta["epochs"] is None else counted(meta["epochs"], "epoch")
    parts = [shown("channel_order", meta["channel_order"].upper())]
    parts += [shown(n, f"{n} {' '.join(f'{v:g}' for v in meta[n])}") for n in ("mean", "std")]
    lines = [
        line("Network", architecture.label),
        line("Label", f"{meta['method']}, {epochs}"),
        line("Input", ", ".join(parts)),
    ]
    if architecture.has_bottlenecks:
        lines.append(line("Stride", shown("stride_on", f"on the {architecture.stride_on}")))
    if architecture.stem == "cifar":
        stem = shown("stem", "no stride and no pooling")
        lines.append(line("Stem", f"{stem}, so the detector shows it images at a quarter size"))
    return lines + [line("Warning", warning) for warning in meta.get("warnings", [])]


def conversion_lines(source: Source, backbone: Backbone, difference: float) -> list[str]:
    encoder = source.encoder
    used = {joined(encoder.prefix, key) for key in encoder.weights}
    depth = max(1, encoder.prefix.count(".") + bool(encoder.prefix))
    dropped = Counter(
        ".".join(key.split(".")[: depth + key.startswith(f"{encoder.prefix}.")])
        for key in source.contents.tensors
        if key not in used
    )
    groups = [f"{name} ({count})" for name, count in dropped.most_common()]
    lines = [
        line("Layout", f"{source.family}; encoder {encoder.prefix or 'at the top level'}"),
        line("Dropped", first_few(groups, limit=6) or "nothing"),
        *backbone_lines(backbone),
        line(
            "Verified",
            f"all {len(backbone.state_dict)} tensors are filled and finite; the largest difference "
            f"in stage outputs is {difference:.3g}",
        ),
    ]
    if backbone.meta["assumed"]:
        unproved = (
            "what is marked as assumed, such as the normalisation used in training, and changes "
            "that leave no weights, such as dilation. Wrong assumptions lower the scores "
            "silently: see --convention"
        )
        lines.append(line("Unproved", unproved))
    return lines
