"""Telling the user what a conversion found, did and assumed."""

from collections import Counter
from dataclasses import asdict

from locodet.backbones.file import BackboneFile
from locodet.common.errors import counted, first_few
from locodet.convert.encoders import joined
from locodet.convert.sources import Source


def line(heading: str, text: str) -> str:
    # Keys come from the file, and must not reach the terminal as control characters.
    return f"{heading + ':':<10}" + "".join(c if c.isprintable() else "?" for c in text)


def backbone_lines(backbone: BackboneFile) -> list[str]:
    meta, architecture = backbone.meta, backbone.architecture

    def shown(name: str, text: str) -> str:
        return f"{text} (assumed)" if name in meta["assumed"] else text

    epochs = "epochs unknown" if meta["epochs"] is None else counted(meta["epochs"], "epoch")
    parts = [shown("channel_order", meta["channel_order"].upper())]
    parts += [shown(n, f"{n} {' '.join(f'{v:g}' for v in meta[n])}") for n in ("mean", "std")]
    lines = [
        line("Network", architecture.label),
        line("Label", f"{meta['method']}, {epochs}"),
        line("Input", ", ".join(parts)),
    ]
    if "stride_on" in architecture.unproved_fields:
        lines.append(
            line("Stride", shown("stride_on", f"on the {asdict(architecture)['stride_on']}"))
        )
    if meta["arch"].get("stem") == "cifar":
        stem = shown("stem", "no stride and no pooling")
        lines.append(line("Stem", f"{stem}, so the detector shows it images at a quarter size"))
    return lines + [line("Warning", warning) for warning in meta.get("warnings", [])]


def conversion_lines(source: Source, backbone: BackboneFile, difference: float) -> list[str]:
    encoder = source.encoder
    lines = [
        line("Layout", f"{source.layout}; encoder {encoder.prefix or 'at the top level'}"),
        line("Dropped", first_few(_dropped(source), limit=6) or "nothing"),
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


def _dropped(source: Source) -> list[str]:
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
