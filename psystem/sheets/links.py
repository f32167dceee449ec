"""The rows of a file as the links of a network: its nodes, and the links that it lists more than once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psystem.base.arrays import Array, Bools, Ints
from psystem.base.errors import Span, counted
from psystem.sheets.edges import EdgeList
from psystem.sheets.graphs import GraphRoll
from psystem.sheets.ids import whole_numbers
from psystem.sheets.roll import Roll, as_array, is_gap


def nodes(roll: Roll, ends: Sequence[int]) -> Any:
    """The ids that occur, row by row. A graph also has its nodes without links."""
    if isinstance(roll, GraphRoll):
        return roll.nodes
    batch = roll.at_once(ends)
    both = pa.concat_arrays([batch.texts(at) for at in ends])
    found = pc.unique(both.take(np.arange(len(both)).reshape(2, -1).T.ravel()))
    gaps = is_gap(found)
    are_numbers = not np.isnan(whole_numbers(found.filter(~gaps), padded=False)).any()
    return found.filter(~gaps if are_numbers else pc.not_equal(found, ""))  # NA is also Namibia


def each_once(parts: Sequence[Any], *, in_order: bool) -> Any:
    """Ids that are numbers are sorted, unless they are `in_order` already."""
    texts = pc.unique(pa.concat_arrays(list(parts)))
    if np.isnan(numbers := whole_numbers(texts, padded=False)).any():
        return texts
    numbers = numbers.astype(np.int64)
    return (pc.unique(pa.array(numbers)) if in_order else pa.array(np.unique(numbers))).cast(pa.string())


def check_spelling(names: Any, roll: Roll) -> None:
    """Where no file lists the nodes, a slip makes a new one."""
    plain = pc.utf8_lower(names if pc.all(pc.string_is_ascii(names)).as_py() else pc.utf8_normalize(names, "NFKC"))
    codes = as_array(pc.utf8_trim(plain, ". ").dictionary_encode().indices)
    for later in np.flatnonzero(codes != np.arange(len(codes)))[:1].tolist():
        message = f"`{names[int(codes[later])].as_py()}` and `{names[later].as_py()}` are read as two nodes"
        roll.head.account.doubt(Span.of_file(roll.path), message, "spell them alike, or list the nodes in a file")


def first_zero(roll: Roll, ends: Sequence[int]) -> Span | None:
    """Where the id 0 first stands."""
    for batch in roll.batches(ends):
        for column in ends:
            if (is_zero := as_array(pc.is_in(batch.texts(column), pa.array(["0", "0.0", "0,0"])))).any():
                return roll.span(batch.first + int(is_zero.argmax()), column)
    if isinstance(roll, GraphRoll) and pc.index(roll.nodes, "0").as_py() >= 0:
        return roll.head.span(0)
    return None


def check_ends(roll: EdgeList) -> None:
    """The first two columns of a list without a header are taken for its ends. In `time i j` they are not."""
    first, second, third = (pc.unique(column) for column in roll.columns[:3])

    def shared(one: Any, other: Any) -> float:
        return float(pc.sum(pc.is_in(one, other), min_count=0).as_py() / max(1, len(one), len(other)))

    if shared(first, second) < shared(second, third) / 4:
        message = "the first two columns are read as the ends, but the second and third have more ids in common"
        hint = "say which they are, as in `with source as 2, target as 3`"
        roll.head.account.doubt(roll.span(0, 0), message, hint)


def distinct(roll: Roll, column: int, ends: Sequence[Array], others: Sequence[int], kind: str) -> Bools | None:
    """The rows to keep, if not all: the first of those that join one pair and agree in the `others` columns.

    `ends` are slots of the `kind`, and `column` has the first.
    """
    (one, other), account = (each.astype(np.int64) for each in ends), roll.head.account
    if (loops := np.flatnonzero((one == other) & (one >= 0))).size:
        message = f"this link joins a {kind} to itself{_among(len(loops))}, and so leads to nobody"
        account.doubt(roll.span(int(loops[0]), column), message, "remove such rows")
    if (broken := np.flatnonzero(~(is_whole := (one >= 0) & (other >= 0)))).size:
        message = f"this link lacks an end{_among(len(broken))}, and so leads to nobody"
        account.doubt(roll.span(int(broken[0]), column), message, "remove such rows")
    pairs = np.where(is_whole, np.minimum(one, other) << 31 | np.maximum(one, other), -1 - np.arange(roll.size))
    ordered = np.sort(pairs)
    if not (repeated := ordered[1:][np.diff(ordered) == 0]).size:
        return None
    rows = np.flatnonzero(as_array(pc.is_in(pa.array(pairs), pa.array(repeated))))
    texts = (roll.at_once([at]).texts(at).take(rows) for at in others)
    keys = [*(as_array(each.dictionary_encode().indices) for each in texts), pairs[rows]]
    order = rows[turns := np.lexsort(keys)]
    agree = [np.diff(each[turns]) == 0 for each in keys]
    is_same_pair, is_repeat = agree[-1], np.logical_and.reduce(agree)

    def tell(which: Bools, message: str, hint: str) -> None:
        at = np.flatnonzero(which)
        both: Ints = np.sort(np.stack([order[at], order[at + 1]]), axis=0)
        earlier, later = (roll.span(row, column) for row in both[:, both[1].argmin()].tolist())
        account.doubt(later, message.format(f"line {earlier.line}", _among(len(at))), hint)

    if (is_same_pair & ~is_repeat).any():
        message = "this link joins the same two as {}{}, but differs from it, so they find each other twice"
        tell(is_same_pair & ~is_repeat, message, "if they are one link, keep one of the rows")
    if not is_repeat.any():
        return None
    kept = np.ones(roll.size, np.bool_)
    kept[order[1:][is_repeat]] = False
    is_mirrored = one[order[1:][is_repeat]] != one[order[:-1][is_repeat]]
    is_symmetric = is_mirrored.all() and 2 * is_repeat.sum() == roll.size - len(loops)
    if is_symmetric and not (is_repeat[1:] & is_repeat[:-1]).any():
        account.parts.append(f"{counted(int(kept.sum()), 'link')}, each listed in both directions")
    else:
        account.parts.append(f"{counted(int(kept.sum()), 'link')}, and {counted(int(is_repeat.sum()), 'repeat')}")
        hint = "remove the repeats; or to keep them, read a column in which they differ"
        tell(is_repeat, "this repeats the link of {}{}, and is left out", hint)
    return kept


def _among(count: int) -> str:
    return f" (one of {count:,} such rows)" if count > 1 else ""
