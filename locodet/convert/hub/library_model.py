"""A library's model with its weights in place, and the checks that both libraries need."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from locodet.backbones.library import LibraryArchitecture, LibraryNetwork
from locodet.common.errors import UserError, first_few

# The first part of a key that belongs to a head or a pretext task, and not to the encoder.
_HEAD = re.compile(r"head|classif|decoder|proj|pred|pool|logit|prototypes|^fc$|^text_model$")
# Tensors that never affect the features of a whole image, or that a model derives itself.
_IDLE = (
    "mask_token",
    "masked_embed",
    "bias_mask",
    "relative_coords_table",
    "position_ids",
    "relative_position_index",
    "attn_mask",
    "num_batches_tracked",
)


@dataclass(frozen=True)
class LoadedModel:
    architecture: LibraryArchitecture
    network: LibraryNetwork  # as the library builds it, with no option of ours
    training_size: tuple[int, int]  # which that network is sure to take
    layout: str  # for the report
    dropped: list[str] = field(default_factory=list)  # keys of the source that are not used
    warnings: list[str] = field(default_factory=list)


def may_drop(key: str) -> bool:
    """Whether a tensor that the network has no place for can be left out safely.

    An unknown one cannot: register tokens or a norm would change the features without a sign.
    """
    return bool(_HEAD.search(key.partition(".")[0])) or key.endswith(_IDLE)


def require_fit(
    source: str, label: str, faults: Mapping[str, Iterable[str]], advice: str = ""
) -> None:
    """Raise if any tensor has a fault. Both libraries would only log it, and go on."""
    listed = {fault: sorted(keys) for fault, keys in faults.items()}
    if found := [f"{fault}: {first_few(keys)}" for fault, keys in listed.items() if keys]:
        raise UserError(
            f"{source} is not a usable {label}. Tensors {'; '.join(found)}. {advice}".strip()
        )
