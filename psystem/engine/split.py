"""Splits each block's firings among its rules."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import Floats, Ints, Keys
from psystem.engine.draws import Stream, binomial, mix, shuffle
from psystem.engine.grouping import empty
from psystem.engine.kernel import helper, kernel

RULE, LANE, TIMES = range(3)  # the columns of a list of firings


@kernel
def split(
    blocks: Ints,
    firings: Ints,
    streams: Keys,
    position: Ints,
    key: Keys,
    menu: Ints,
    local: Ints,
    of_menu: Ints,
    rule: Ints,
    share: Floats,
    rest: Floats,
    total: Floats,
    out: Ints,
) -> int:
    """One multinomial draw for each row of `blocks` and each lane, as a chain of binomials.

    Lists the rules that fire in `out`, and returns their number, or -1 if `out` is too short.
    """
    listed = 0
    for row in range(len(blocks)):
        block = blocks[row]
        first_menu, stride = menu[block], local[block]
        for lane in range(len(streams)):
            left = firings[row, lane]
            if left == 0:
                continue
            at = first_menu + stride * position[lane]
            entry = of_menu[at]
            if total[at] > 1:
                if listed + of_menu[at + 1] - entry > len(out):
                    return -1
                entries = slice(entry, of_menu[at + 1])
                listed += _race_for(
                    left, lane, rule[entries], share[entries], mix(streams[lane] ^ key[block]), out[listed:]
                )
                continue
            stream = np.uint64(0) if rest[entry] == 0 else mix(streams[lane] ^ key[block])
            while left > 0:  # a menu's last possible rule leaves no rest
                times = left
                if rest[entry] > 0:
                    times, stream = binomial(left, min(share[entry], rest[entry]), stream)
                    times = left - times if share[entry] > 0.5 else times
                if times > 0:
                    if listed == len(out):
                        return -1
                    out[listed, RULE], out[listed, LANE], out[listed, TIMES] = rule[entry], lane, times
                    listed += 1
                    left -= times
                entry += 1
    return listed


@helper
def _race_for(left: int, lane: int, rule: Ints, chance: Floats, stream: Stream, out: Ints) -> int:
    """Where the chances sum to more than 1, the rules draw in random order until nothing is left."""
    order, unused, listed = empty(len(rule)), 1.0, 0
    for at in range(len(order)):
        order[at] = at
    stream = shuffle(order, stream)
    for at in order:
        times, stream = binomial(left, 1.0 if chance[at] >= unused else chance[at] / unused, stream)
        if times > 0:
            out[listed, RULE], out[listed, LANE], out[listed, TIMES] = rule[at], lane, times
            listed += 1
        left, unused = left - times, unused - chance[at]
    return listed
