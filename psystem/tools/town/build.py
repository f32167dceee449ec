"""Builds a town into a folder: where the user says, or in the cache when a model asks for it."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from psystem.base import files
from psystem.base.errors import ModelError, Source, Span, UsageError, listing
from psystem.base.machine import check_memory
from psystem.tools.folder import cached, check_target, staged, write_table
from psystem.tools.town.census import TABLES, Census
from psystem.tools.town.match import Match, compare, gaps
from psystem.tools.town.people import draw_people, quotas
from psystem.tools.town.places import Places
from psystem.tools.town.write import write_town

BUILT = ("agents.csv", "places.csv", "match.csv")
_SMALLEST, _LARGEST = 100, 10**9
_BYTES_EACH = 150


@dataclass(frozen=True)
class Options:
    size: int = 0  # without the tourists; 0 is as the census has it
    tourists: int = 0
    seed: int = 1

    def fault(self) -> tuple[str, str] | None:
        for name, value in vars(self).items():
            if not (0 <= value < 2**63 and value == int(value)):
                return f"the town's {name} cannot be {value}", "give a whole number of at least 0"
        if self.size and not _SMALLEST <= self.size <= _LARGEST:
            return f"a town cannot have {self.size:,} people", f"it has from {_SMALLEST} to {_LARGEST:,}"
        return None


def made_of(folder: Path, given: Mapping[str, Any], mention: Span) -> Path:
    """The folder itself if it has its agents, and else one in the cache."""
    known = [field.name for field in fields(Options)]
    for name in given.keys() - known:
        raise ModelError("undeclared", mention, f"a town has no option `{name}`", f"it has {listing(known)}")
    for name in (name for name, value in given.items() if isinstance(value, list)):
        raise ModelError("misuse", mention, f"the town's {name} cannot be a table", "give a whole number")
    if fault := Options(**given).fault():
        raise ModelError("bad-number", mention, *fault)
    options = Options(**{name: int(value) for name, value in given.items()})
    if files.is_file(folder / BUILT[0]):
        if options != Options():
            message = f"{folder} is built already, so its size, tourists and seed are fixed"
            raise ModelError("misuse", mention, message, "leave them out, or name the folder of its census")
        return folder
    census = Census(folder, mention)
    inputs = [*(folder / name for name in TABLES), *sorted(Path(__file__).parent.glob("*.py"))]

    def write(stage: Path, target: Path) -> None:
        log = logging.getLogger("psystem")
        log.info("Building the town from its census. It is kept in %s", target)
        matches = _build(census, options, stage, mention)
        log.info("It differs from its tables by: %s", ", ".join(f"{g[0]} {g[2]:.1%}" for g in gaps(matches)))

    return cached("town", [repr((options, np.__version__)).encode(), *map(Path.read_bytes, inputs)], write)


def build_town(origin: str, target: Path, options: Options, *, force: bool, copy: bool = False) -> list[Match]:
    """`origin` is a folder, or the name of a bundled one. With `copy`, its tables are only copied."""
    mention = Span(Source("<census>", origin), 0, len(origin))
    if fault := options.fault():
        raise UsageError("\nhint: ".join(fault))
    folder = next((each for each in (Path(origin), files.ENVIRONMENTS / origin) if each.is_dir()), None)
    if folder is None:
        raise UsageError(f"there is no folder `{origin}`\nhint: give one with census tables, or `szeged`")
    census = Census(folder, mention)
    with suppress(OSError):
        if folder.samefile(target):
            raise UsageError(f"{target} holds the census\nhint: build the town into another folder")
    check_target(target, force=force)
    with staged(target) as stage:
        for path in folder.glob("*.csv"):
            if path.name not in BUILT and (copy or path.name not in TABLES):
                shutil.copyfile(path, stage / path.name)
        return [] if copy else _build(census, options, stage, mention)


def _build(census: Census, options: Options, folder: Path, mention: Span) -> list[Match]:
    random, counted = np.random.default_rng(options.seed), census.people * ~census.is_tourist
    size = options.size or round(counted.sum())
    if fault := Options(max(1, size)).fault():
        raise census.groups.fault(0, "people", *fault)
    check_memory(size * _BYTES_EACH, mention, f"{size:,} people", "build a smaller town")
    scale = size / counted.sum()
    sizes = quotas(counted, size) + np.rint(census.people * census.is_tourist * scale * bool(options.tourists)).astype(
        np.int64
    )
    people = draw_people(census, sizes, random)
    places = Places(census, people, scale, random)
    write_town(folder, census, people, places)
    matches = list(compare(census, people, places, scale))
    write_table(folder / "match.csv", Match._fields, matches)
    return matches
