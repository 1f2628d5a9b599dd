"""``loco convert --inspect``."""

from pathlib import Path

from locodet.backbones.file import read_backbone
from locodet.common.backbone_request import BackboneRequest, is_remote
from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.convert.checkpoints.containers import read_contents
from locodet.convert.checkpoints.encoders import find_encoders
from locodet.convert.checkpoints.mapping import architecture_of
from locodet.convert.conversion import converted
from locodet.convert.hub.model_folder import is_model_folder
from locodet.convert.report import backbone_lines, line

_ORDINARY = ("torch.", "collections.", "numpy.", "_codecs.")


def describe(
    src: StrPath, *, encoder: str | None = None, arch: str | None = None, layer: int | None = None
) -> str:
    """What a source or a backbone file holds, and what converting it would do."""
    request = BackboneRequest.of(src, arch, layer)
    if is_remote(src) or is_model_folder(src):
        return converted(request, encoder=encoder).report
    path = Path(src).expanduser()
    contents = read_contents(path)
    if contents.is_backbone_file:
        backbone = read_backbone(path).at_layer(layer)
        return "\n".join([line("File", "a backbone file"), *backbone_lines(backbone)])

    types = sorted({str(t.dtype).removeprefix("torch.") for t in contents.tensors.values()})
    top = dict.fromkeys(key.partition(".")[0] for key in (*contents.tensors, *contents.values))
    lines = [
        line("Tensors", f"{len(contents.tensors)} ({', '.join(types) or 'none'})"),
        line("Keys", first_few(list(top), limit=12) or "none"),
    ]
    if objects := sorted(name for name in contents.pickled if not name.startswith(_ORDINARY)):
        lines.append(line("Not run", first_few(objects, limit=6)))
    for found in find_encoders(contents.tensors):
        try:
            label = architecture_of(found, path).label
        except UserError:
            label = "not supported"
        lines.append(line("Encoder", f"{found.name} ({label}, {len(found.weights)} tensors)"))
    try:
        lines.append(converted(request, encoder=encoder).report)
    except UserError as error:
        lines.append(line("Refused", str(error)))
    return "\n".join(lines)
