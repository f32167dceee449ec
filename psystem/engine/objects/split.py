"""Splits each block's firings among its rules: one multinomial draw for each block and lane.

The first binomial draw finds how many firings the likeliest rule does not get. If those are few, each of them picks one
of the other rules. Otherwise a chain of binomials goes through these from the last to the first. A rule without a
chance changes nothing in this, so two scenarios draw alike for as long as their probabilities are the same.

Firings go to a list, or if their rule has a `slot` to one of two rows for their block, from which they are given to all
lanes at once. That changes no draw.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from psystem.base.arrays import Floats, Ints, Keys
from psystem.engine.binomials import BATCH, REAL, SHORT, WHOLE, binomials
from psystem.engine.draws import binomial, mix, shuffle, uniform
from psystem.engine.kernel import inner, kernel
from psystem.engine.pointers import ZERO, Pointer, pointer, row

RULE, LANE, TIMES = range(3)  # the columns of a list of firings
_PICKS = 2  # firings for each possible rule, up to which picking is faster than the chain
_BOOKED = 50_000  # entries of the tables of the draws that are made together
Small = NDArray[np.int32]

# The summary of a table in a run has its likeliest entry, its number of possible ones, and these flags.
_KEEPS = 1  # the first draw counts the firings that the likeliest rule gets, and not the rest
_OWN, _REST = 1, 3  # at these bits stand the slot of that rule, and that of the other one if there are just two


# The rows of the draws that wait: for a place in the firings and a summary, and later for a lane and an entry too.
_TRIALS, _DRAWN, _PLACE, _SUMMARY, _ENTRY, _COUNTS_OWN, _SPARE = range(7)
_Tables = tuple[Pointer, Pointer, Pointer, Pointer, Pointer, int]  # of_table, rules, chances, sums, summaries; runs


def scratch() -> tuple[Ints, Floats, NDArray[np.float32], Keys]:
    whole, real = np.zeros((_SPARE + WHOLE // BATCH, BATCH), np.int64), np.zeros(BATCH + REAL)
    return whole, real, np.zeros(SHORT, np.float32), np.zeros(BATCH, np.uint64)


def compile_split() -> None:
    """Calls it with nothing to do. It is the largest kernel, and so the one to compile beside the others."""
    ints, table, reals, keys = (
        np.zeros(3, np.int64),
        np.zeros((0, 3), np.int64),
        np.zeros((0, 1)),
        np.zeros(0, np.uint64),
    )
    lanes, blocks = (table, table, keys, ints, ints), (keys, ints, ints, ints, ints, ints)
    arguments: tuple[Any, ...] = ints, ints[:0], *lanes, *blocks, reals, reals, reals, np.zeros((0, 1, 3), np.int32)
    split(*arguments, table, ints, *scratch())  # type: ignore[call-arg]


@kernel
def tabulate(
    tables: Ints,
    of_table: Ints,
    slots: NDArray[np.uint8],
    chances: Floats,
    sums: Floats,
    odds: Floats,
    summaries: Small,
) -> None:
    """For each run: running sums over all entries but the likeliest, the chance of the first draw, and a summary."""
    runs, first, slot = chances.shape[1], pointer(of_table), pointer(slots)
    chance, cumulative, odd, summary = pointer(chances), pointer(sums), pointer(odds), pointer(summaries)
    for at in range(len(tables)):
        table = tables[at]
        for run in range(runs):
            best, most, possible, total, both = first[table], 0.0, 0, 0.0, 0
            entry, cell = first[table], table * runs + run
            while entry < first[table + 1]:
                p = chance[entry * runs + run]
                best, most, possible = entry if p > most else best, max(p, most), possible + (p > 0)
                both, entry = both + slot[entry] * (p > 0), entry + 1
            entry = first[table]
            while entry < first[table + 1]:
                total += chance[entry * runs + run] * (entry != best)
                cumulative[entry * runs + run], entry = total, entry + 1
            own = slot[best] if possible else 0
            odd[cell] = min(most, total) / (most + total) if possible else 0.0
            summary[3 * cell], summary[3 * cell + 1] = best, possible
            summary[3 * cell + 2] = (most < total) * _KEEPS + (own << _OWN) + ((both - own) * (possible == 2) << _REST)


@kernel
def split(
    blocks: Ints,
    rows: Ints,
    firings: Ints,
    seconds: Ints,
    streams: Keys,
    positions: Ints,
    columns: Ints,
    key: Keys,
    first_table: Ints,
    local: Ints,
    largest: Ints,
    of_table: Ints,
    rules: Ints,
    chances: Floats,
    sums: Floats,
    first_odds: Floats,
    summaries: Small,
    fired: Ints,
    progress: Ints,
    whole: Ints,
    real: Floats,
    short: NDArray[np.float32],
    keys: Keys,
) -> bool:
    """Splits these `rows` of `firings`, leaving there what the first slot gets, and in `seconds` what the second does.

    The rest is listed in `fired`, a rule perhaps several times. `progress` has the place in `rows`, the lane, and the
    length of the list. The result says whether all is done; if not, the list needs more room, by the
    `largest` table of a block. The last four are `scratch`.
    """
    width, runs, one, other = len(streams), chances.shape[1], pointer(firings), pointer(seconds)
    stream_of, position, column, first_odd = pointer(streams), pointer(positions), pointer(columns), pointer(first_odds)
    tables = pointer(of_table), pointer(rules), pointer(chances), pointer(sums), pointer(summaries), runs
    trials, places, cells = row(whole, _TRIALS), row(whole, _PLACE), row(whole, _SUMMARY)
    odds, state, spare = pointer(real), pointer(keys), pointer(whole, _SPARE * BATCH)
    at, start, end, waiting = progress[0], progress[1], 3 * progress[2], ZERO
    while waiting or at < len(rows):
        is_first, booked = not waiting, ZERO
        while is_first and waiting < BATCH - 32 and booked < _BOOKED and at < len(rows):
            block, offset = blocks[rows[at]], rows[at] * width
            stop = min(width, start + min(BATCH - waiting, 1 + _BOOKED // largest[block]))
            if end + 3 * (_PICKS + 1) * (booked + largest[block] * (stop - start)) > fired.size:
                break
            booked += largest[block] * (stop - start)
            base, stride, own = first_table[block] * runs, local[block] * runs, key[block]
            for lane in range(start, stop):
                place, cell = offset + lane, base + stride * position[lane] + column[lane]
                trials[waiting], places[waiting], cells[waiting], other[place] = one[place], place, cell, 0
                odds[waiting], state[waiting] = first_odd[cell], stream_of[lane] ^ own
                waiting += one[place] > 0
            at, start = at + (stop == width), stop * (stop < width)
        if is_first and not booked:
            break
        binomials(waiting, trials, odds, state, row(whole, _DRAWN), spare, pointer(real, BATCH), pointer(short))
        if is_first:
            waiting = _fill_slots(waiting, whole, state, pointer(summaries), one, other, width)
        waiting, end = _go_on(waiting, whole, odds, state, tables, column, pointer(fired), end)
    progress[0], progress[1], progress[2] = at, start, end // 3
    return bool(at == len(rows))


@inner
def _fill_slots(
    done: int, whole: Ints, state: Pointer, summary: Pointer, one: Pointer, other: Pointer, width: int
) -> int:
    """After the first draws. Keeps those with firings that have no slot, as draws for their likeliest entry."""
    trials, drawn, places, cells = row(whole, _TRIALS), row(whole, _DRAWN), row(whole, _PLACE), row(whole, _SUMMARY)
    kept, offset = ZERO, ZERO
    for draw in range(done):
        flags, count, place = summary[3 * cells[draw] + 2], trials[draw], places[draw]
        got = drawn[draw] if flags & _KEEPS else count - drawn[draw]
        left = count - got
        one[place] = got * (flags >> _OWN & 1) + left * (flags >> _REST & 1)
        other[place] = got * (flags >> _OWN & 2 > 0) + left * (flags >> _REST > 1)
        got, left = got * (flags >> _OWN & 3 == 0), left * (flags >> _REST == 0)
        trials[kept], drawn[kept], places[kept], cells[kept], state[kept] = (
            got + left,
            got,
            place,
            cells[draw],
            state[draw],
        )
        kept += got + left > 0
    for draw in range(kept):
        if places[draw] >= offset + width:
            offset = places[draw] - places[draw] % width
        places[draw] -= offset
        row(whole, _ENTRY)[draw], row(whole, _COUNTS_OWN)[draw] = summary[3 * cells[draw]], True
    return kept


@inner
def _go_on(
    done: int, whole: Ints, odds: Pointer, state: Pointer, tables: _Tables, column: Pointer, out: Pointer, end: int
) -> tuple[int, int]:
    """Lists what each draw gave its entry. The rest is listed too, or waits for the next draw of its chain.

    Returns the number of those, and the new `end` of the list.
    """
    trials, drawn, lanes, cells = row(whole, _TRIALS), row(whole, _DRAWN), row(whole, _PLACE), row(whole, _SUMMARY)
    entries, counts_own, waiting = row(whole, _ENTRY), row(whole, _COUNTS_OWN), ZERO
    first, rule, chance, cumulative, summary, runs = tables
    for draw in range(done):
        cell, lane, entry = cells[draw], lanes[draw], entries[draw]
        got = drawn[draw] if counts_own[draw] else trials[draw] - drawn[draw]
        out[end + RULE], out[end + LANE], out[end + TIMES] = rule[entry], lane, got
        left, end = trials[draw] - got, end + 3 * (got > 0)
        if not left:
            continue
        run, likeliest, table = column[lane], summary[3 * cell], cell // runs if runs > 1 else cell
        last = (first[table + 1] if entry == likeliest else entry) - 1
        while chance[last * runs + run] == 0 or last == likeliest:
            last -= 1
        go = cumulative[(last - 1) * runs + run] if last > first[table] else 0.0
        if go == 0:
            out[end + RULE], out[end + LANE], out[end + TIMES], end = rule[last], lane, left, end + 3
        elif left < _PICKS * summary[3 * cell + 1]:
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
            trials[waiting], lanes[waiting], cells[waiting], entries[waiting] = left, lane, cell, last
            odds[waiting], counts_own[waiting] = min(stay, go) / (stay + go), stay < go
            state[waiting], waiting = state[draw], waiting + 1
    return waiting, end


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
