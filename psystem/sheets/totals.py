"""Finds the rows and columns that are sums of others, by their labels and by their figures."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from psystem.base.arrays import Bools, Floats, Ints
from psystem.sheets import cells, oddities
from psystem.sheets.keys import is_total, sounds_total
from psystem.sheets.sheet import Sheet

_SLACK = 0.002  # of a total: how far rounding may take a row without such a label from the sum


def records(sheet: Sheet) -> Sheet:
    """A file in which each row is a thing of its own, without its totals."""
    numeric = _numeric(sheet, ())
    words = [[row[at] for row in sheet.rows[1:]] for at in range(len(sheet.header)) if at not in numeric]
    words += [sheet.texts(at) for at in numeric if np.isnan(sheet.figures(at)).any()]
    labels = [""] * (len(sheet.rows) - 1)
    for texts in words:
        ranks = {text: 0 if cells.is_figure(text) else bool(text) + sounds_total(text) for text in set(texts)}
        labels = [
            text if ranks[text] > (bool(old) and 1 + sounds_total(old)) else old
            for old, text in zip(labels, texts, strict=True)
        ]
    found = _totals(sheet, labels, [[row] for row in range(1, len(sheet.rows))], numeric, ())
    oddities.check_rows(sheet, sorted(set(range(1, len(sheet.rows))).difference(at + 1 for at in found)))
    return sheet.without([at + 1 for at in found], "a total")


def total_labels(sheet: Sheet, column: int, keys: Collection[int], *, is_quiet: bool = False) -> set[str]:
    """The labels of a column that name no member, but a sum of members. `keys` are the table's other keys."""
    rows: dict[str, list[int]] = {}
    for row, text in enumerate(sheet.texts(column), 1):
        rows.setdefault(text, []).append(row)
    rows.pop("", None)
    # A label's own total over another key would count it twice.
    above = {row for key in keys for row, text in enumerate(sheet.texts(key), 1) if not text or is_total(text)}
    rows = {text: [row for row in own if row not in above] or own for text, own in rows.items()} if above else rows
    labels = list(rows)
    certain = [at for at, text in enumerate(labels) if is_total(text)]
    found = _totals(sheet, labels, list(rows.values()), _numeric(sheet, (column, *keys)), certain, is_quiet=is_quiet)
    return {labels[at] for at in found}


def is_sum_of_columns(sheet: Sheet, column: int, parts: Sequence[int]) -> bool:
    """In every row."""
    if not (parts := [at for at in parts if at != column]):
        return False
    whole, each = sheet.figures(column), np.nan_to_num([sheet.figures(at) for at in parts])
    reach = np.minimum(_rounding(sheet.texts(column)[:100]) * (len(parts) + 1), _SLACK * np.abs(whole))
    fits = np.abs(whole - each.sum(axis=0)) <= reach + 1e-9 * np.abs(whole)
    return bool((fits | np.isnan(whole)).all() and (fits & ((each != 0).sum(axis=0) > 1)).any())


def _numeric(sheet: Sheet, keys: Collection[int]) -> list[int]:
    def has_numbers(at: int) -> bool:
        return any(cells.numbers(row[at]) for row in (*sheet.rows[1:20], *sheet.rows[1:][-20:]))

    return [at for at in range(len(sheet.header)) if at not in keys and has_numbers(at)]


def _rounding(texts: Sequence[str]) -> float:
    """Half a unit in the last place that these cells print."""
    places = (len(text.replace(",", ".").partition(".")[2]) for text in texts if not cells.is_grouped(text))
    return 0.5 * 10.0 ** -min(12, max(places, default=0))


def _totals(
    sheet: Sheet,
    labels: Sequence[str],
    groups: Sequence[Sequence[int]],
    columns: Sequence[int],
    certain: Collection[int],
    *,
    is_quiet: bool = False,
) -> list[int]:
    """Of groups of rows, each with its label, those to leave out. What may be a total and stays gets a warning."""

    def doubt(at: int, message: str, hint: str) -> None:
        if not is_quiet:
            name = f"`{labels[at]}`" if labels[at] else "this row"
            sheet.account.doubt(sheet.span(groups[at][0]), f"{name} {message}", hint)

    ranks = {label: sounds_total(label) for label in set(labels)}
    named = [at for at, label in enumerate(labels) if ranks[label]]
    rows, owner = (
        np.array(each, np.int64)
        for each in ([r - 1 for g in groups for r in g], [n for n, g in enumerate(groups) for _ in g])
    )
    by_column = [np.bincount(owner, np.nan_to_num(sheet.figures(at)[rows]), len(groups)) for at in columns]
    sums: Floats = np.array(by_column, np.float64).reshape(len(columns), len(groups))
    rounding = np.array([_rounding([sheet.rows[g[0]][at] for g in groups[:50]]) for at in columns])
    is_part = np.ones(len(groups), np.bool_)
    is_part[[at for at in named if ranks[labels[at]] > 1]] = False

    found, kept = [], []
    for at, parts in _candidates(named, is_part):
        if any(
            _fits(sums[:, at], sums[:, each], rounding * len(groups[at]), 0.05).any()
            for each in parts[: ranks[labels[at]] ** 2]
        ):
            found.append(at)
            if ranks[labels[at]] == 1:
                doubt(at, "is the sum of the other rows, and is left out", "remove it, or call it Total")
        elif at in certain:
            found.append(at)
            low, high = (
                bound(sums[:, is_part], axis=1, initial=start) for bound, start in ((np.min, np.inf), (np.max, -np.inf))
            )
            if sums[:, at].any() and not ((low <= sums[:, at]) & (sums[:, at] <= high)).any():  # nor an average
                doubt(at, "is left out as a total, but is not the sum of the other rows", "are rows missing?")
        elif ranks[labels[at]] > 1:
            kept.append(at)
    for at in kept[:1]:
        doubt(at, "is read like any other row, because it is not the sum of the others", "remove it if it is a total")
    is_part[found] = False
    is_read = np.array([at in sheet.value_columns for at in columns], np.bool_)
    if has_values := bool(is_read.any()):
        sums, rounding = sums[is_read], rounding[is_read]
    for at in _unnamed(sums, is_part, rounding, labels, any_column=has_values):
        doubt(at, "is the sum of the other rows, and is read like any of them", "if it is a total, call it Total")
    rest = np.flatnonzero(is_part)
    for each in sums if has_values and any(labels) else ():
        for at in rest[_subtotals(each[rest])][:1]:
            doubt(at, "is the sum of the rows next to it, and is read like any of them", "call each such row Subtotal")
    return found


def _candidates(named: Sequence[int], is_part: Bools) -> Iterator[tuple[int, list[Ints]]]:
    """For each such label: all other parts, and those just before and just after it."""
    parts, borders = np.flatnonzero(is_part), np.array([-1, *np.flatnonzero(~is_part), len(is_part)])
    for at in named:
        before, after = borders[borders < at][-1], borders[borders > at][0]
        yield at, [parts[parts != at], np.arange(before + 1, at), np.arange(at + 1, after)]


def _fits(whole: Floats, parts: Floats, rounding: Floats, slack: float) -> Bools:
    """For each column. One part alone that is not 0 shows nothing."""
    reach = np.minimum(rounding * (parts.shape[1] + 1), slack * np.abs(whole)) + 1e-9 * np.abs(whole)
    return np.asarray((np.abs(whole - parts.sum(axis=1)) <= reach) & ((parts != 0).sum(axis=1) > 1) & (whole != 0))


def _unnamed(sums: Floats, is_part: Bools, rounding: Floats, labels: Sequence[str], *, any_column: bool) -> set[int]:
    """The largest may be the sum of the rest. Two parts are enough only for a first or last row with a label."""
    parts, found = np.flatnonzero(is_part), set()
    for at in {int(parts[np.abs(each[parts]).argmax()]) for each in sums if len(parts) > 2}:
        is_likely = labels[at] and at in parts[[0, -1]]
        slack = 10 * _SLACK if len(parts) > 3 and is_likely else _SLACK
        fits = _fits(sums[:, at], sums[:, parts[parts != at]], rounding, slack) & (sums[:, at] != 0.5)  # shares of 1
        if (fits.any() if any_column else fits.all()) and (len(parts) > 3 or is_likely):
            found.add(at)
    return found


def _subtotals(values: Floats) -> list[int]:
    """Rows that are each the sum of some that follow, or that go before, if chance hardly explains it."""
    if len(values) < 4 or values.min() < 0 or values.max() > 1e12:
        return []
    whole = np.rint(values * 1000).astype(np.int64)
    is_fine = np.median(whole) > 200 * len(whole) * np.gcd.reduce(whole)  # so that one such sum is rare
    for order in (np.arange(len(whole)), np.arange(len(whole))[::-1]):
        running = np.cumsum(ordered := whole[order])
        ends = np.searchsorted(running, running + ordered).clip(max=len(whole) - 1)
        counts = np.cumsum(ordered > 0)
        found, covered, reached = [], 0, len(whole)
        for at in np.flatnonzero((running[ends] == running + ordered) & (counts[ends] - counts > 1))[::-1]:
            if ends[at] < reached:
                found.append(int(order[at]))
                covered, reached = covered + ends[at] - at + 1, at
        if found and (is_fine or (len(found) > 1 and covered >= 0.75 * len(whole))):
            return sorted(found)
    return []
