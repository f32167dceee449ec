"""The selections `dcba` and `dndp4`, which share objects by quotas that ignore how many partners a block has.

After Martínez-del-Amor et al., "DCBA: simulating population dynamics P systems with proportional object
distribution" (2012). docs/semantics.md has the definition.
"""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import MAX_COUNT, Bools, Floats, Ints, Keys
from psystem.engine.draws import binomial, mix, shuffle
from psystem.engine.kernel import helper, kernel
from psystem.engine.pointers import pointer

_CHARGE = np.uint64(0xA0761D6478BD642F)  # these set the streams apart from all others
_QUOTA = np.uint64(0xE7037ED1A0B428DB)
_ROUNDING = 1 + 1e-12  # keeps a quota of exactly 100 from becoming 99


@kernel
def agree(
    blocks: Ints,
    firings: Ints,
    streams: Keys,
    membrane: Ints,
    next_charge: Ints,
    run_of: Ints,
    key: Keys,
    regions: int,
    yields: bool,
) -> tuple[int, int, int]:
    """Finds two rows and a lane in which blocks that can fire want different charges, or -1 three times.

    If `yields`, a block drawn at random has its way instead, and those that disagree with it do not fire.
    """
    wanted, disputed = np.zeros(regions, np.int64), False
    for block in blocks:
        for run in range(next_charge.shape[1]):
            charge = next_charge[block, run]
            if charge >= 0:
                wanted[membrane[block]] |= 1 << charge
                disputed |= wanted[membrane[block]] != 1 << charge
    leader, ticket = _empty(regions), np.zeros(regions, np.uint64)
    for lane in range(len(streams) if disputed else 0):
        run = run_of[lane]
        for region in range(regions):
            leader[region] = -1
        for row in range(len(blocks)):
            block = blocks[row]
            if firings[row, lane] and next_charge[block, run] >= 0:
                drawn, region = mix(streams[lane] ^ key[block] ^ _CHARGE), membrane[block]
                if leader[region] < 0 or drawn < ticket[region]:
                    leader[region], ticket[region] = row, drawn
        for row in range(len(blocks)):
            charge, lead = next_charge[blocks[row], run], leader[membrane[blocks[row]]]
            if firings[row, lane] and charge >= 0 and charge != next_charge[blocks[lead], run]:
                if not yields:
                    return int(lead), row, lane
                firings[row, lane] = 0
    return -1, -1, -1


@kernel
def distribute(
    counts: Ints,
    blocks: Ints,
    firings: Ints,
    short: Bools,
    streams: Keys,
    seen: Ints,
    first: Ints,
    place: Ints,
    need: Ints,
    position: Ints,
    run_of: Ints,
    first_table: Ints,
    local: Ints,
    total: Floats,
    rounds: int,
) -> None:
    """Lowers `firings`, which says how often each block could fire alone, to what each gets, in the `short` lanes.

    `seen` is scratch space with a 0 for each place. A block whose `total` is under 1 uses only that share of its turn.
    """
    most = len(blocks) * (first[blocks[0] + 1] - first[blocks[0]])
    rows, order, quota, start = _empty(len(blocks)), _empty(len(blocks)), _empty(len(blocks)), _empty(len(blocks) + 1)
    item, copies, places, stock, demand = _empty(most), _empty(most), _empty(most), _empty(most), np.empty(most)
    for lane in range(len(short)):
        if not short[lane]:
            continue
        # Live block b takes `copies` of `item` at start[b]:start[b + 1].
        live = items = start[0] = 0
        for row in range(len(blocks)):
            if firings[row, lane]:
                at = start[live]
                for entry in range(first[blocks[row]], first[blocks[row] + 1]):
                    if not seen[place[entry]]:
                        places[items], stock[items] = place[entry], counts[place[entry], lane]
                        items += 1
                        seen[place[entry]] = items
                    item[at], copies[at] = seen[place[entry]] - 1, need[entry]
                    at += 1
                rows[live], order[live], start[live + 1], firings[row, lane] = row, live, at, 0
                live += 1
        for at in range(items):
            seen[places[at]] = 0

        stream = mix(streams[lane] ^ _QUOTA)
        for turn in range(rounds + 1):
            if turn < rounds:
                _quotas(order[:live], start, item, copies, stock, demand[:items], quota)
            else:  # the last turn makes the step maximal
                stream = shuffle(pointer(order), live, stream)
            for b in order[:live]:
                times = min(quota[b] if turn < rounds else MAX_COUNT, _capacity(b, start, item, copies, stock))
                used = total[first_table[blocks[rows[b]]] + local[blocks[rows[b]]] * position[lane], run_of[lane]]
                if used < 1:
                    times, stream = binomial(times, used, stream)
                firings[rows[b], lane] += times
                for entry in range(start[b], start[b + 1]):
                    stock[item[entry]] -= times * copies[entry]
            kept = 0
            for at in range(live):
                if _capacity(order[at], start, item, copies, stock):
                    order[kept] = order[at]
                    kept += 1
            live = kept


@helper
def _capacity(b: int, start: Ints, item: Ints, copies: Ints, stock: Ints) -> int:
    most = MAX_COUNT
    for entry in range(start[b], start[b + 1]):
        most = min(most, stock[item[entry]] if copies[entry] == 1 else stock[item[entry]] // copies[entry])
    return most


@helper
def _quotas(live: Ints, start: Ints, item: Ints, copies: Ints, stock: Ints, demand: Floats, quota: Ints) -> None:
    for at in range(len(demand)):
        demand[at] = 0
    for b in live:
        for entry in range(start[b], start[b + 1]):
            demand[item[entry]] += 1 / copies[entry]
    for b in live:
        quota[b] = MAX_COUNT
        for entry in range(start[b], start[b + 1]):
            divisor = demand[item[entry]] * copies[entry] * copies[entry]
            if divisor < 2.0**53 and divisor == int(divisor):
                quota[b] = min(quota[b], stock[item[entry]] // int(divisor))
            else:
                quota[b] = min(quota[b], int(stock[item[entry]] / divisor * _ROUNDING))


@helper
def _empty(size: int) -> Ints:
    return np.empty(size, np.int64)
