"""Finding the encoders in a checkpoint by their structure, under any prefix."""

import re
from dataclasses import dataclass

from torch import Tensor

from locodet.backbones.families import all_families


@dataclass(frozen=True)
class Naming:
    """One way of naming a network's parts."""

    name: str
    block: str = ""  # matches a key that only such a network has, after its prefix
    body: str = ""  # matches the start of each key that is part of the network, and not of a head
    renames: tuple[tuple[str, str], ...] = ()  # to mmdet's keys, applied in order

    def to_mmdet(self, key: str) -> str:
        for pattern, replacement in self.renames:
            key = re.sub(pattern, replacement, key)
        return key


BY_NAME = Naming(
    "by name",
    block=r"layer\d\.\d+\.(?:block\.)?(?:conv1|branch2\.0)\.weight",
    body=r"(?:conv|bn|layer|act)\d|maxpool|relu|stem",
)
BY_INDEX = Naming(  # nn.Sequential(*list(resnet.children())[:-1])
    "by index",
    block=r"[4-7]\.\d+\.conv1\.weight",
    body=r"[0-7]\.",
    renames=(
        (r"^0\.", "conv1."),
        (r"^1\.", "bn1."),
        *((rf"^{n + 3}\.", f"layer{n}.") for n in (1, 2, 3, 4)),
    ),
)
DETECTRON2 = Naming(
    "Detectron2",
    block=r"res[2-5]\.\d+\.conv1\.weight",
    body=r"stem\.conv|res\d",  # exporters put heads under "stem." too
    renames=(
        (r"^stem\.", ""),
        *((rf"^res{n + 1}\.", f"layer{n}.") for n in (1, 2, 3, 4)),
        (r"conv(\d)\.norm\.", r"bn\1."),
        (r"shortcut\.norm\.", "downsample.1."),
        (r"shortcut\.", "downsample.0."),
    ),
)
CAFFE2 = Naming(  # Detectron's files, and Detectron2's ImageNet models
    "Caffe2",
    block=r"res[2-5]_\d+_branch2a_w",
    # Detectron2 loads neither the optimiser's momentum nor the biases of convolutions.
    body=r"(?!.*_momentum$)(?:conv1|res_conv1|res\d_\d+_branch[12][abc]?)_(?!b$)",
    renames=(
        (r"_w$", ".weight"),
        (r"_bn_(s|gamma)$", "_bn.weight"),
        (r"_bn_(b|beta)$", "_bn.bias"),
        (r"_bn_(rm|running_mean)$", "_bn.running_mean"),
        (r"_bn_(riv|running_var)$", "_bn.running_var"),  # "riv" is not inverted, despite its name
        (r"^res_conv1_bn\.", "bn1."),
        *((rf"^res{n + 1}_(\d+)_", rf"layer{n}.\1.") for n in (1, 2, 3, 4)),
        (r"branch1\.", "downsample.0."),
        (r"branch1_bn\.", "downsample.1."),
        *((rf"branch2{letter}\.", f"conv{n}.") for n, letter in enumerate("abc", start=1)),
        *((rf"branch2{letter}_bn\.", f"bn{n}.") for n, letter in enumerate("abc", start=1)),
    ),
)
TORCHVISION_SHUFFLENET = Naming(
    "torchvision's ShuffleNet",
    block=r"stage[2-4]\.\d+\.branch2\.0\.weight",
    body=r"conv\d|stage\d",
    renames=((r"^conv1\.0\.", "conv1."), (r"^conv1\.1\.", "bn1."), (r"^stage", "layer")),
)


def _namings() -> list[Naming]:
    """That of each family with a signature, then those of ResNets and their kin."""
    own = []
    for family in all_families().values():
        if family.signature:
            not_a_head = "".join(rf"(?!{re.escape(head)}(\.|$))" for head in family.heads)
            own.append(Naming(family.family, block=re.escape(family.signature), body=not_a_head))
    return [*own, BY_NAME, BY_INDEX, DETECTRON2, CAFFE2, TORCHVISION_SHUFFLENET]


@dataclass(frozen=True)
class Encoder:
    prefix: str  # without a final dot; empty for a flat file
    naming: Naming
    weights: dict[str, Tensor]  # by the source's own keys, after the prefix

    @property
    def name(self) -> str:
        return self.prefix or "."

    @property
    def has_fused_norms(self) -> bool:
        """Whether each BN is only a scale and a shift, which Detectron computed from all four."""
        norms = [key for key in self.weights if "_bn_" in key]
        return self.naming is CAFFE2 and all(key.endswith(("_bn_s", "_bn_b")) for key in norms)

    def keys_outside(self, tensors: dict[str, Tensor]) -> list[str]:
        """The keys of a checkpoint's tensors that are not this encoder's."""
        own = {joined(self.prefix, key) for key in self.weights}
        return [key for key in tensors if key not in own]

    def equals(self, other: "Encoder") -> bool:
        return self.weights.keys() == other.weights.keys() and all(
            tensor.dtype == other.weights[key].dtype and tensor.equal(other.weights[key])
            for key, tensor in self.weights.items()
        )


def joined(prefix: str, key: str) -> str:
    return f"{prefix}.{key}" if prefix and key else prefix or key


def below(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The tensors under a prefix, by the rest of their keys."""
    start = f"{prefix}." if prefix else ""
    return {key[len(start) :]: tensor for key, tensor in tensors.items() if key.startswith(start)}


def find_encoders(tensors: dict[str, Tensor]) -> list[Encoder]:
    """Find every encoder, also an incomplete one, so that it is never passed over for its twin."""
    found: dict[str, Naming] = {}
    for naming in _namings():
        pattern = re.compile(rf"(?:(.*)\.)?{naming.block}", re.DOTALL)
        for key in tensors:
            if match := pattern.fullmatch(key):
                found.setdefault(match[1] or "", naming)
    encoders = []
    for prefix, naming in found.items():
        weights = {k: v for k, v in below(prefix, tensors).items() if re.match(naming.body, k)}
        encoders.append(Encoder(prefix, naming, weights))
    return encoders
