"""Splits each block's firings among its rules."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import Floats, Ints, Keys
from psystem.engine.draws import binomial, mix
from psystem.engine.kernel import kernel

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
            entry = of_menu[first_menu + stride * position[lane]]
            stream = np.uint64(0) if share[entry] == 1 else mix(streams[lane] ^ key[block])
            while left > 0:  # a menu's last possible rule has a share of 1
                times = left
                if share[entry] < 1:
                    times, stream = binomial(left, share[entry], stream)
                if times > 0:
                    if listed == len(out):
                        return -1
                    out[listed, RULE], out[listed, LANE], out[listed, TIMES] = rule[entry], lane, times
                    listed += 1
                    left -= times
                entry += 1
    return listed
