"""Reads and checks a town's census tables. docs/szeged.md describes them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from psystem.base import files
from psystem.base.arrays import Floats, Ints
from psystem.base.errors import ModelError, ModelWarning, Span, listing, suggest
from psystem.sheets.keys import Keys, is_total
from psystem.sheets.sheet import Expected, Sheet
from psystem.sheets.totals import records
from psystem.tools.folder import BUNDLED, PRECONDITIONS

TABLES = tuple(
    f"{name}.csv" for name in ("groups", "ages", "households", "preconditions", "sites", "visits", "districts")
)
_HEADINGS = ("agent_type", "place_type", "share", "site")  # each table has one
OLDEST = 120
HOME, WORK, TOURIST, OUTSIDE = "home", "work", "tourist", "outside"


class Table:
    def __init__(self, path: Path) -> None:
        self.sheet = Sheet.read(path, expected := Expected(_HEADINGS))
        self.sheet.value_columns = set(range(len(self.sheet.header)))
        if any(map(is_total, self.sheet.rows[-1])):
            self.sheet = records(self.sheet)
        self.size, self._warnings = len(self.sheet.rows) - 1, expected.warnings
        if not self.size:
            raise ModelError("missing-row", self.sheet.span(0), "this table has no rows", "add at least one")

    def fault(self, row: int, name: str, message: str, hint: str) -> ModelError:
        return ModelError("bad-table", self.sheet.span(row + 1, self.sheet.column(name)), message, hint)

    def texts(self, name: str, known: Sequence[str] | None = None, *, distinct: bool = False) -> list[str]:
        texts = self.sheet.texts(self.sheet.column(name))[: self.size]
        keys = Keys({text: at for at, text in enumerate(known or ())})
        for row, text in enumerate(texts):
            if known and (at := keys.find(text)) is not None:
                texts[row] = text = known[at]
            elif known is not None:
                hint = suggest(text, known, f"it is one of {listing(filter(None, known), 25)}")
                raise self.fault(row, name, f"there is no {name} `{text}`", hint)
            if distinct and texts.index(text) < row:
                raise self.fault(row, name, f"`{text}` has a row already", "keep one of them")
        return texts

    def numbers(self, name: str, low: float = 0, high: float = 1e12, empty: float | None = None) -> Floats:
        column, values = self.sheet.column(name), np.zeros(self.size)
        for row, cells in enumerate(self.sheet.rows[1 : self.size + 1]):
            values[row] = empty if empty is not None and not cells[column] else self.sheet.number(row + 1, column)
            while self._warnings:
                warnings.warn(str(self._warnings.pop(0)), ModelWarning, stacklevel=1)
            if cells[column] and not low <= values[row] <= high:
                raise self.fault(row, name, f"{name} cannot be {cells[column]}", f"it is from {low:g} to {high:g}")
        return values

    def whole(self, name: str, low: int = 0, high: float = 1e12, empty: int | None = None) -> Ints:
        values = self.numbers(name, low, high, empty)
        for row in np.flatnonzero(values % 1):
            raise self.fault(int(row), name, "this is not a whole number", "round it")
        return values.astype(np.int64)

    def shares(self, name: str) -> Floats:
        """Counts, percentages or fractions, scaled to sum to 1."""
        if not (values := self.numbers(name)).any():
            raise self.fault(0, name, f"the column `{name}` is all 0", "give at least one row a share")
        return values / math.fsum(values)

    def ages(self) -> tuple[Ints, Ints]:
        low, high = self.whole("from_age", 0, OLDEST), self.whole("to_age", 0, OLDEST, OLDEST)
        for row in np.flatnonzero(high < low):
            raise self.fault(int(row), "to_age", "this is below from_age", "both ages belong to the range")
        return low, high


class Sites:
    """The kinds of places. Several may have one type, as kindergartens and high schools do."""

    def __init__(self, table: Table, place_types: Sequence[str]) -> None:
        self.names, self.types = table.texts("site", distinct=True), table.texts("place_type", place_types)
        if HOME not in self.names:
            raise table.fault(0, "site", "there is no site `home`", "add its row; the households give its count")
        self.count, self.home = table.numbers("count", empty=0), self.names.index(HOME)
        self.transmission, self.essential = table.numbers("transmission"), table.numbers("essential", 0, 1)
        self.workers = table.shares("workers")
        for row in np.flatnonzero((self.count == 0) & (self.workers > 0) & (np.arange(table.size) != self.home)):
            raise table.fault(int(row), "count", "people work here, but there is no such place", "give it a count")
        self.present = [name for name, count in zip(self.names, self.count, strict=True) if count or name == HOME]


class Census:
    def __init__(self, folder: Path, mention: Span) -> None:
        for name in (name for name in TABLES if not files.is_file(folder / name)):
            hint = f"a town has agents.csv and places.csv, or else its census: {listing(TABLES)}"
            raise ModelError("bad-file", mention, f"there is no {name} in {folder}", hint)
        self.groups, ages, self.households, conditions, sites, visits, districts = (Table(folder / n) for n in TABLES)
        place_types, agent_types = (_members(folder, name) for name in ("place_type", "agent_type"))
        self.sites = Sites(sites, place_types)
        self._read_groups(agent_types)
        self._read_ages(ages)
        self.household_size, self.household_share = (
            self.households.whole("size", 1, 100),
            self.households.shares("share"),
        )
        self.preconditions = conditions.texts("precondition", PRECONDITIONS, distinct=True)
        self.precondition_share = conditions.shares("share")
        roles = [name for name in place_types if name not in (HOME, WORK, "school", "classroom")]
        self.visit_role, self.visit_site = visits.texts("role", roles), visits.texts("site", self.sites.present)
        self.visit_places, self.visit_reach = visits.numbers("places", 0, 20), visits.numbers("reach")
        self.visit_age = visits.whole("from_age", 0, OLDEST)
        self.centres = np.column_stack([districts.numbers(name, -1e6, 1e6) for name in "xy"])
        self.radius, self.district_share = districts.numbers("radius", 0, 1e6), districts.shares("share")

    def _read_groups(self, agent_types: Sequence[str]) -> None:
        groups = self.groups
        self.types, self.lives_in = (
            groups.texts("agent_type", agent_types),
            groups.texts("lives_in", self.sites.present),
        )
        self.attends = groups.texts("attends", ["", WORK, *self.sites.present])
        self.people, self.class_size = groups.numbers("people"), groups.numbers("class_size", 1, empty=0)
        self.youngest, self.oldest = groups.ages()
        self.is_tourist = np.array(self.types) == TOURIST
        self.is_resident = ~self.is_tourist & (np.array(self.lives_in) != OUTSIDE)
        if not self.people[np.array(self.lives_in) == HOME].any():
            raise groups.fault(0, "lives_in", "nobody lives in a home", "add a group that does")

    def _read_ages(self, table: Table) -> None:
        """By year of age."""
        self.bands, self.band_share = table.ages(), table.shares("share")
        self.age_share, self.female, self.illness = np.zeros((3, OLDEST + 1))
        columns = self.band_share, table.numbers("female", 0, 1), table.numbers("illness"), *self.bands
        taken = np.zeros(OLDEST + 1, np.bool_)
        for row, (share, female, illness, low, high) in enumerate(zip(*columns, strict=True)):
            if taken[years := slice(low, high + 1)].any():
                raise table.fault(row, "from_age", "these ages overlap those of an earlier row", "to_age is included")
            taken[years], self.age_share[years] = True, share / (high - low + 1)
            self.female[years], self.illness[years] = female, illness
        for row, (low, high) in enumerate(zip(self.youngest, self.oldest, strict=True)):
            if not self.age_share[low : high + 1].any():
                raise self.groups.fault(row, "from_age", "ages.csv has nobody of these ages", "widen one of the two")


def _members(folder: Path, index: str) -> list[str]:
    name = f"{index}s.csv"
    return Table(folder / name if files.is_file(folder / name) else BUNDLED / name).texts(index)
