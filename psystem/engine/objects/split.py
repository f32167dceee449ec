"""Splits each block's firings among its rules: one multinomial draw for each block and lane.

The first binomial draw finds how many firings the likeliest rule does not get. If those are few, each of them picks one
of the other rules. Otherwise a chain of binomials goes through these from the last to the first. A rule without a
chance changes nothing in this, so two scenarios draw alike for as long as their probabilities are the same.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from psystem.base.arrays import Floats, Ints, Keys
from psystem.engine.draws import BATCH, binomial, binomials, mix, shuffle, uniform
from psystem.engine.kernel import kernel
from psystem.engine.pointers import pointer

RULE, LANE, TIMES = range(3)  # the columns of a list of firings
_PICKS = 2  # firings for each possible rule, up to which picking is faster than the chain
Small = NDArray[np.int32]


def scratch() -> tuple[Ints, Floats, Keys]:
    return np.zeros(10 * BATCH, np.int64), np.zeros(4 * BATCH), np.zeros(BATCH, np.uint64)


@kernel
def tabulate(tables: Ints, of_table: Ints, chances: Floats, cumulatives: Floats, summaries: Small) -> None:
    """For each run: a table's likeliest entry and its number with a chance, and running sums over all but that entry."""
    runs, first = chances.shape[1], pointer(of_table)
    chance, cumulative, summary = pointer(chances), pointer(cumulatives), pointer(summaries)
    for at in range(len(tables)):
        table = tables[at]
        for run in range(runs):
            best, most, possible, total = first[table], 0.0, 0, 0.0
            entry = first[table]
            while entry < first[table + 1]:
                p = chance[entry * runs + run]
                best, most, possible, entry = entry if p > most else best, max(p, most), possible + (p > 0), entry + 1
            entry = first[table]
            while entry < first[table + 1]:
                total += chance[entry * runs + run] * (entry != best)
                cumulative[entry * runs + run], entry = total, entry + 1
            summary[2 * (table * runs + run)], summary[2 * (table * runs + run) + 1] = best, possible


@kernel
def split(
    blocks: Ints,
    rows: Ints,
    firings: Ints,
    streams: Keys,
    positions: Ints,
    columns: Ints,
    key: Keys,
    first_table: Ints,
    local: Ints,
    of_table: Ints,
    rules: Ints,
    chances: Floats,
    cumulatives: Floats,
    summaries: Small,
    fired: Ints,
    whole: Ints,
    real: Floats,
    keys: Keys,
) -> int:
    """Lists in `fired` those of these `rows`, a rule perhaps several times. Returns their number, or -1 for no room.

    The last three are `scratch`, for the draws that wait to be made together.
    """
    width, runs, able, out = len(streams), chances.shape[1], pointer(firings), pointer(fired)
    stream_of, position, column, state = pointer(streams), pointer(positions), pointer(columns), pointer(keys)
    first, rule, chance = pointer(of_table), pointer(rules), pointer(chances)
    cumulative, summary = pointer(cumulatives), pointer(summaries)
    # A draw finds how many of its trials its entry does not get, or if `keeps` how many it gets.
    trials, drawn, lanes = pointer(whole), pointer(whole, BATCH), pointer(whole, 2 * BATCH)
    tables, entries, keeps = pointer(whole, 3 * BATCH), pointer(whole, 4 * BATCH), pointer(whole, 5 * BATCH)
    odds, spare = pointer(real), pointer(real, BATCH)
    end = waiting = at = start = np.int64(0)
    while waiting or at < len(rows):
        if end + 3 * BATCH > fired.size:
            return -1
        room = BATCH - waiting
        while room and at < len(rows):
            row, stop = rows[at], min(width, start + room)
            base, stride, own = first_table[blocks[row]], local[blocks[row]], key[blocks[row]]
            for lane in range(start, stop):
                count = able[row * width + lane]
                if count:
                    table, run, room = base + stride * position[lane], column[lane], room - 1
                    entry = summary[2 * (table * runs + run)]
                    if summary[2 * (table * runs + run) + 1] == 1:
                        out[end + RULE], out[end + LANE], out[end + TIMES], end = rule[entry], lane, count, end + 3
                    else:
                        stay, go = chance[entry * runs + run], cumulative[(first[table + 1] - 1) * runs + run]
                        trials[waiting], lanes[waiting], tables[waiting], entries[waiting] = count, lane, table, entry
                        odds[waiting], keeps[waiting] = min(stay, go) / (stay + go), stay < go
                        state[waiting], waiting = mix(stream_of[lane] ^ own), waiting + 1
            at, start = at + (stop == width), stop * (stop < width)
        binomials(waiting, trials, odds, state, drawn, pointer(whole, 6 * BATCH), spare)
        done, waiting = waiting, np.int64(0)
        for draw in range(done):
            lane, table, entry = lanes[draw], tables[draw], entries[draw]
            run, left = column[lane], trials[draw] - drawn[draw] if keeps[draw] else drawn[draw]
            likeliest, picks = summary[2 * (table * runs + run)], _PICKS * summary[2 * (table * runs + run) + 1]
            if end + 3 * picks > fired.size:
                return -1
            out[end + RULE], out[end + LANE], out[end + TIMES] = rule[entry], lane, trials[draw] - left
            end += 3 * (trials[draw] > left)
            last = (first[table + 1] if entry == likeliest else entry) - 1
            last -= last == likeliest
            while chance[last * runs + run] == 0 or last == likeliest:
                last -= 1
            go = cumulative[(last - (last > first[table])) * runs + run] * (last > first[table])
            if go == 0:
                out[end + RULE], out[end + LANE], out[end + TIMES] = rule[last], lane, left
                end += 3 * (left > 0)
            elif left < picks:
                stream = state[draw]
                for _ in range(left):
                    u, stream = uniform(stream)
                    low, span, goal = first[table], last + 1 - first[table], u * cumulative[last * runs + run]
                    while span > 1:
                        half = span >> 1
                        low, span = low + half * (cumulative[(low + half - 1) * runs + run] <= goal), span - half
                    out[end + RULE], out[end + LANE], out[end + TIMES], end = rule[low], lane, 1, end + 3
            else:
                stay = chance[last * runs + run]
                trials[waiting], lanes[waiting], tables[waiting], entries[waiting] = left, lane, table, last
                odds[waiting], keeps[waiting] = min(stay, go) / (stay + go), stay < go
                state[waiting], waiting = state[draw], waiting + 1
    return end // 3


@kernel
def split_in_turn(
    cases: Ints, streams: Keys, of_table: Ints, rule: Ints, chance: Floats, order: Ints, out: Ints
) -> int:
    """Where the chances sum to more than 1, the rules draw in random order until nothing is left.

    A case is a table, a run, a lane and the number of firings.
    """
    listed = 0
    for case in range(len(cases)):
        table, run, lane, left = cases[case, 0], cases[case, 1], cases[case, 2], cases[case, 3]
        entries, unused = order[: of_table[table + 1] - of_table[table]], 1.0
        for at in range(len(entries)):
            entries[at] = of_table[table] + at
        stream = shuffle(pointer(entries), len(entries), mix(streams[case]))
        for entry in entries:
            times, stream = binomial(left, 1.0 if chance[entry, run] >= unused else chance[entry, run] / unused, stream)
            if times > 0:
                out[listed, RULE], out[listed, LANE], out[listed, TIMES] = rule[entry], lane, times
                listed += 1
            left, unused = left - times, unused - chance[entry, run]
    return listed
