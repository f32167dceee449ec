"""Turns the rows of daily schedules into windows: the stretches of a day in which the same rows are open.

The rows are scanned as PanSim scans them. Times are steps since midnight, and rows count from 1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from psystem.base.errors import ModelError, Span, listing
from psystem.base.makers import Option
from psystem.tools.folder import cached, write_table

_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAYS = {"all": _WEEK, "weekdays": _WEEK[:5], "weekends": _WEEK[5:], **{day: (day,) for day in _WEEK}}
_COLUMNS = {"agent_type": str, "wellbeing": str, "days": str, "opens": float, "ends": float}
_MOST_TICKS = 1440


class Entry(NamedTuple):
    row: int
    opens: float
    ends: float


class Window(NamedTuple):
    """The rows to choose from, and the times of the row that opens next."""

    rows: tuple[int, ...]
    next_opens: float
    next_ends: float


def window_at(tick: int, today: Sequence[Entry], tomorrow: Sequence[Entry], midnight: int) -> Window:
    """The choice is from the first row that is open up to the first that is still to come.

    In a day's last window, tomorrow's first row stands for the next one.
    """
    upcoming = next((n for n, entry in enumerate(today) if entry.opens > tick), len(today))
    first = next((n for n, entry in enumerate(today[:upcoming]) if entry.ends > tick), upcoming)
    rows = tuple(entry.row for entry in today[first:upcoming])
    later = today[upcoming:] or (tomorrow if rows else ())
    return Window(rows, later[0].opens, later[0].ends) if later else Window(rows, midnight, midnight)


def made_of(folder: Path, given: Mapping[str, Option], mention: Span) -> Path:
    """A folder in the cache. It is made from the model's tables, and not from their file, since they can be set."""
    rows, ticks = _checked(given, mention)
    inputs = [repr((rows, ticks)).encode(), Path(__file__).read_bytes()]
    return cached("windows", inputs, lambda stage, _: _write(stage, rows, ticks))


def _checked(given: Mapping[str, Option], mention: Span) -> tuple[list[tuple[Any, ...]], int]:
    def fault(message: str, hint: str) -> ModelError:
        return ModelError("misuse", mention, message, hint)

    if given.keys() != {*_COLUMNS, "ticks"}:
        raise fault("these are not the options of `windows`", f"it needs {listing([*_COLUMNS, 'ticks'])}")
    if isinstance(ticks := given["ticks"], list) or ticks not in range(1, _MOST_TICKS + 1):
        raise fault("`ticks` is not the number of steps in a day", f"give a whole number from 1 to {_MOST_TICKS}")
    columns: list[Sequence[object]] = []
    for name, kind in _COLUMNS.items():
        if not isinstance(cells := given[name], list) or not all(isinstance(cell, kind) for cell in cells):
            what = "members of an index" if kind is str else "numbers"
            raise fault(f"`{name}` is not a table of {what}", "name one with a cell for each row of the schedules")
        if columns and len(cells) != len(columns[0]):
            raise fault(f"`{name}` is not as long as `agent_type`", "give each a cell for each row of the schedules")
        columns.append(cells)
    rows = list(zip(*columns, strict=True))
    for days in (days for _, _, days, _, _ in rows if days not in _DAYS):
        raise fault(f"there are no days `{days}`", f"they are {listing(_DAYS)}")
    return rows, int(ticks)


def _write(folder: Path, rows: Sequence[tuple[Any, ...]], ticks: int) -> None:
    weeks: dict[tuple[str, str], dict[str, list[Entry]]] = {}
    for row, (agent_type, wellbeing, days, opens, ends) in enumerate(rows, 1):
        week = weeks.setdefault((agent_type, wellbeing), {day: [] for day in _WEEK})
        for day in _DAYS[days]:
            week[day].append(Entry(row, opens, ends))
    numbers = {Window((), ticks, ticks): 1}  # window 1 is also that of those who have no schedule
    timetable = []
    for whose, week in weeks.items():
        for day, tomorrow in zip(_WEEK, (*_WEEK[1:], _WEEK[0]), strict=True):
            windows = (window_at(tick, week[day], week[tomorrow], ticks) for tick in range(ticks))
            timetable.append((*whose, day, *(numbers.setdefault(each, len(numbers) + 1) for each in windows)))
    write_table(folder / "timetable.csv", ["agent_type", "wellbeing", "weekday", *map(str, range(ticks))], timetable)
    listed = ((n, len(each.rows), f"{each.next_opens:.17g}", f"{each.next_ends:.17g}") for each, n in numbers.items())
    write_table(folder / "windows.csv", "window choices next_opens next_ends", listed)
    options = ((number, *option) for each, number in numbers.items() for option in enumerate(each.rows, 1))
    write_table(folder / "options.csv", "window option row", options)
