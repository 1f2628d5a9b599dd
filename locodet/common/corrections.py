"""Faults of earlier conversions, told from a backbone's ``meta``.

Such a file still opens and gives the features that it gave, so its runs resume. It says that it is
affected, and so do the tables of its runs.
"""

import re

from locodet.common.backbone_meta import BackboneMeta

HALF = {"mean": [127.5] * 3, "std": [127.5] * 3}
CLIP_INPUT = {
    "mean": [122.770938, 116.746013, 104.093736],
    "std": [68.500532, 66.632158, 70.323163],
}
# The input of timm's models whose published weights nearly all share one, by a pattern on the name.
_INPUT_BY_NAME = {"siglip|^vit_pe_": HALF, "clip|^eva|^aimv2|^vitamin": CLIP_INPUT}
_ADVICE = "Convert its source again to correct that"


def input_by_name(name: str) -> dict[str, list[float]]:
    """The ``mean`` and ``std`` that go with the name of a timm model, if any do."""
    return next((own for names, own in _INPUT_BY_NAME.items() if re.search(names, name)), {})


def corrected_faults(meta: BackboneMeta) -> list[str]:
    """A warning for each fault that this backbone has, and that a new conversion would not have."""
    arch, faults = meta.arch, []
    name = str(arch.get("name")) if arch.get("family") == "timm" else ""
    if name.startswith("swin") and arch.get("size_args") and not arch.get("pads_first"):
        faults.append(
            "its shifted windows join opposite edges of the image, so its maps are wrong at most "
            "sizes"
        )
    if re.fullmatch(r"eva02_[a-z]+_patch14_224", name) and "fc_norm" in arch.get("unused", ()):
        faults.append("it lacks its final norm, if these are EVA-02's MIM weights")
    usual = input_by_name(name)
    if usual and not meta.is_random and "mean" in meta.assumed and not _has_mean(meta, usual):
        fault = f"its assumed normalisation is not that of a {name}"
        faults.append(fault + (", unless it is LAION-2B's" if _has_mean(meta, HALF) else ""))
    is_ijepa = (arch.get("config") or {}).get("model_type") == "ijepa"
    if is_ijepa and not meta.is_random and _has_mean(meta, HALF):
        faults.append("its input is normalised by 0.5, and I-JEPA was trained with ImageNet's")
    return [f"{fault}. {_ADVICE}" for fault in faults]


def _has_mean(meta: BackboneMeta, expected: dict[str, list[float]]) -> bool:
    return all(abs(a - b) < 0.1 for a, b in zip(meta.mean, expected["mean"], strict=False))
