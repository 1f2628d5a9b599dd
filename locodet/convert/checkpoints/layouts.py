"""Known checkpoint layouts. They name their source and choose between twin encoders."""

from dataclasses import dataclass
from pathlib import Path

from locodet.common.errors import UserError
from locodet.convert.checkpoints.containers import Contents, plain_key
from locodet.convert.checkpoints.encoders import CAFFE2, DETECTRON2, Encoder, joined


@dataclass(frozen=True)
class Layout:
    name: str  # of the method or library that saves this way
    encoder: str  # how the prefix of the encoder to use ends
    twins: tuple[str, ...] = ()  # the other encoders that may stand in its place
    signs: tuple[str, ...] = ()  # keys beside it or at the top, of which one must exist
    convention: str = "torchvision"


_MM_TWINS = ("encoder_q.0", "encoder_k.0", "online_net.0", "target_net.0", "momentum_encoder.0")
# VISSL's losses own the momentum encoders of MoCo and of SwAV's variant.
_VISSL_TRUNK = "base_model.model.trunk._feature_blocks"
_VISSL_TWINS = (
    "loss.moco_encoder.trunk._feature_blocks",
    "loss.momentum_encoder.trunk._feature_blocks",
)
# The first row that fits is used.
_LAYOUTS = (
    Layout("timm", "state_dict_ema", twins=("state_dict",)),
    Layout("MoCo v1 or v2", "encoder_q", twins=("encoder_k",)),
    Layout("MoCo v3", "base_encoder", twins=("momentum_encoder",)),
    Layout("lightly", "backbone", signs=("prototypes.heads",)),  # its SwAV has the usual deviation
    Layout("SwAV", "", signs=("prototypes",), convention="swav"),
    Layout("DINO", "teacher.backbone", twins=("student.backbone",)),
    Layout("DINO", "teacher", twins=("student",)),
    # lightly's DINO example names both roles. Its benchmarks evaluate `backbone`, in either role.
    Layout(
        "lightly",
        "teacher_backbone",
        twins=("student_backbone", "backbone"),
        signs=("student_backbone",),
    ),
    Layout("lightly", "backbone", twins=("student_backbone",), signs=("student_backbone",)),
    Layout(
        "lightly",
        "backbone",
        twins=("teacher_backbone",),
        signs=("teacher_projection_head", "teacher_head", "prediction_head"),
    ),
    Layout("byol-pytorch", "online_encoder.net", twins=("target_encoder.net", "net")),
    Layout("byol-pytorch", "net", twins=("target_encoder.net",), signs=("target_encoder",)),
    Layout(  # the loss is saved beside the task's state, and may be inside it too
        "VISSL",
        f"classy_state_dict.{_VISSL_TRUNK}",
        twins=(*_VISSL_TWINS, *(f"classy_state_dict.{twin}" for twin in _VISSL_TWINS)),
    ),
    Layout("VISSL", _VISSL_TRUNK, twins=_VISSL_TWINS),
    Layout("VISSL", "_feature_blocks"),
    Layout("solo-learn", "backbone", twins=("momentum_backbone",), signs=("momentum_backbone",)),
    Layout("solo-learn", "encoder", twins=("momentum_encoder",), signs=("momentum_encoder",)),
    Layout(
        "lightly",
        "backbone",
        twins=("backbone_momentum", "key_backbone"),
        signs=("backbone_momentum", "key_backbone", "projection_head"),
    ),
    Layout("Lightning", "backbone", signs=("pytorch-lightning_version",)),
    Layout("OpenMMLab", "backbone", twins=_MM_TWINS, signs=("meta", "message_hub")),
    Layout("DenseCL or OpenSelfSup", "backbone", twins=_MM_TWINS, signs=_MM_TWINS),
    Layout("SimSiam", "encoder", signs=("predictor",)),
    Layout("Barlow Twins or VICReg", "backbone", signs=("projector",)),
)


def choose_encoder(
    encoders: list[Encoder], contents: Contents, asked: str | None, path: Path
) -> tuple[Encoder, Layout]:
    """Return the encoder to convert, and the checkpoint's layout. ``asked`` is ``--encoder``.

    A known layout says which of several encoders its authors evaluate. Without one, all must be
    equal.
    """
    if asked is not None:
        encoders = [_find_by_name(encoders, asked, path)]
    for layout in _LAYOUTS:
        fitting = [one for one in encoders if _fits(layout, one, encoders, contents)]
        if len(fitting) == 1 and fitting[0].naming not in (DETECTRON2, CAFFE2):
            return fitting[0], layout
    first, *others = encoders
    if not all(first.equals(other) for other in others):
        raise UserError(
            f"{path} holds {len(encoders)} encoders, and it is not clear which to use. Choose with "
            f"`loco convert --encoder NAME`: {', '.join(one.name for one in encoders)}"
        )
    if first.naming in (DETECTRON2, CAFFE2):
        return first, Layout(first.naming.name, first.prefix, convention="detectron2")
    bare = first.prefix in ("", "state_dict", "model")
    return first, Layout("a plain state dict" if bare else "unlisted", first.prefix)


def _fits(layout: Layout, encoder: Encoder, encoders: list[Encoder], contents: Contents) -> bool:
    """Whether the checkpoint has this layout, with ``encoder`` as the one to use."""
    if not _ends_with(encoder.prefix, layout.encoder):
        return False
    # Signs and twins lie in the same container as the encoder, such as "state_dict".
    container = encoder.prefix.removesuffix(layout.encoder).removesuffix(".")
    signs = [*layout.signs, *(joined(container, sign) for sign in layout.signs)]
    if signs and not any(contents.has(sign) for sign in signs):
        return False
    twins = {joined(container, twin) for twin in layout.twins}
    return all(one is encoder or one.prefix in twins or one.equals(encoder) for one in encoders)


def _ends_with(prefix: str, ending: str) -> bool:
    """Compare whole names: "a.encoder" ends with "encoder", and "base_encoder" does not."""
    return not ending or f".{prefix}".endswith(f".{ending}")


def _find_by_name(encoders: list[Encoder], asked: str, path: Path) -> Encoder:
    """Find an encoder by its whole prefix, or by an ending that only one has."""
    name = plain_key(asked.replace("/", "."))
    found = [one for one in encoders if one.prefix == name]
    if name and not found:
        found = [one for one in encoders if _ends_with(one.prefix, name)]
    if len(found) != 1:
        raise UserError(
            f"--encoder {asked} fits {len(found)} of the encoders in {path}. Choose from: "
            f"{', '.join(one.name for one in encoders)}"
        )
    return found[0]
