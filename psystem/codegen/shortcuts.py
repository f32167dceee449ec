"""The departures from the plain way. None changes the distribution of a run, and each can be switched off."""

from __future__ import annotations

from enum import Enum, auto


class Shortcut(Enum):
    MASKS = auto()  # conditions on whole numbers are tested for 64 individuals at once
    STATE_INDEX = auto()  # a rule that waits through many steps goes through the list of those in its state
    THINNING = auto()  # a rare draw jumps from one candidate to the next, by an upper bound of its chance
    RARER_SIDE = auto()  # a search for pairs starts from the partners, if they are fewer
    SAMPLED_PAIRS = auto()  # pairs in a well-mixed group are drawn one by one
    FREE_PAIRS = auto()  # and not tested, if the rule asks nothing of the two together
    SAMPLED_CHOICE = auto()  # `pick` and `at most` are drawn by rank
    FILTERED_INDEX = auto()  # an index leaves out those who fail the conditions that are the same for all who ask
    KEPT_COUNT = auto()  # the size of a group is kept up to date
    FOLLOWED_COUNT = auto()  # also if its conditions read through a reference
    SHARED_AGGREGATE = auto()  # a group's sum, extreme or weights are computed once for all who ask
    FUSED_SURVEYS = auto()  # surveys of one set share a loop
    STENCIL = auto()  # the neighbours of a cell are found by fixed offsets
    LATTICE = auto()  # if all stand on whole coordinates, distances are measured to cells, and not to their members
    UNROLLED_SUM = auto()  # a short sum over individuals by id is written out
    WHOLE_NUMBERS = auto()  # arithmetic that stays whole is done in integers
    NARROW_DRAWS = auto()  # a draw that only goes into `real32` attributes has 32 bits, which vectorise twice as wide
    UNCHANGED = auto()  # a firing that changes nothing is only counted
    IN_PLACE = auto()  # where nobody reads what another writes, a firing writes at once
    SWEEP = auto()  # and if it only recomputes real numbers, in a loop that vectorises


ENABLED = frozenset(Shortcut)  # read when a model is lowered
