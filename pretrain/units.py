"""Which blocks each loss trains. This is all that separates SimCLR, GIM and LoCo.

                  res2    res3    res4    res5
SimCLR            [---------------------------]
GIM               [----]  [----]  [----]  [---]
LoCo              [------------]
                          [------------]
                                  [-----------]
one shared block  [---------]
                          [---------]
                                  [---------]
                                          [---]
"""

from dataclasses import dataclass
from itertools import accumulate

_SHARED_BLOCKS = {"none": 0, "one_block": 1, "two_blocks": 2}


@dataclass(frozen=True)
class Unit:
    """One loss. Blocks are numbered through the whole encoder."""

    name: str
    stage: int  # the stage whose features are decoded
    blocks: range  # the loss's gradient passes through these
    trained: range  # and updates these
    tied: bool = False  # whether ``stage`` is the unit's own copy, which follows ``blocks``


def plan_units(
    names: list[str], counts: tuple[int, ...], sharing: str, res2_loss: bool
) -> list[Unit]:
    """The units of an encoder, bottom up. Its stages have these names and numbers of blocks."""
    starts, last = [0, *accumulate(counts)], len(counts) - 1

    def unit(first_stage: int, end: int, trained_end: int | None = None) -> Unit:
        stage = sum(start < end for start in starts) - 1
        name = names[stage] + ("" if end in starts else f"_block{end - starts[stage]}")
        start = starts[first_stage]
        return Unit(name, stage, range(start, end), range(start, trained_end or end))

    if sharing == "end_to_end":
        return [unit(0, starts[-1])]
    units = [unit(0, starts[1])] if res2_loss else []
    for lower in range(last):
        boundary, upper_end = starts[lower + 1], starts[lower + 2]
        if sharing in _SHARED_BLOCKS:
            units.append(unit(lower, min(boundary + _SHARED_BLOCKS[sharing], upper_end)))
        elif sharing == "stage" or lower + 1 == last:  # no other unit has a claim on the top stage
            units.append(unit(lower, upper_end))
        elif sharing == "upper_only":
            units.append(unit(lower, upper_end, trained_end=boundary))
        else:  # soft
            own = range(starts[lower], boundary)
            units.append(Unit(names[lower + 1], lower + 1, own, own, tied=True))
    if units[-1].blocks.stop < starts[-1]:
        units.append(unit(last, starts[-1]))
    return units
