"""The result of one or more runs."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psystem.base.arrays import MAX_COUNT, Array, Ints
from psystem.base.errors import UsageError, listing, suggest
from psystem.results import store
from psystem.results.final import COLUMNS, Final
from psystem.results.log import Label, Log
from psystem.results.observables import Observable
from psystem.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

FilePath = str | os.PathLike[str]


class Result:
    """`result[name]` is an observable as an array by run, time and environment, and then by its own indices."""

    def __init__(
        self,
        record: Record,
        observables: Mapping[str, Observable],
        series: Mapping[str, Array],
        final: Final,
        log: Log,
        inputs: Sequence[Path],
    ) -> None:
        self._record, self._observables, self._series = record, observables, series
        self._final, self._log, self._inputs = final, log, [path.absolute() for path in inputs]
        for values in series.values():
            values.flags.writeable = False

    def __repr__(self) -> str:
        about = self._record
        length = f"{about['time_unit']}s={about['last_time']}"
        return f"<psystem.Result {about['model']} {length} runs={about['runs']} seed={self.seed}>"

    def __getitem__(self, name: str) -> Array:
        if name not in self._series:
            hint = suggest(str(name), self._series, f"the observables are {listing(self._series, 40)}")
            raise KeyError(f"there is no observable `{name}`; {hint}")
        return self._series[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    @property
    def observables(self) -> tuple[str, ...]:
        return tuple(self._series)

    @property
    def time(self) -> Ints:
        """The days, or the steps if the model has no days. 0 is the start."""
        return np.arange(self._record["last_time"] + 1, dtype=np.int64)

    @property
    def environments(self) -> tuple[str, ...]:
        return tuple(self._record["environments"])

    @property
    def seed(self) -> int:
        return int(self._record["seed"])

    @property
    def record(self) -> dict[str, Any]:
        """How the result was made: the model's hash, the parameters, the seed and the version."""
        return copy.deepcopy(self._record)

    def total(self, name: str) -> Array:
        """An observable summed over environments: an array by run and time, and then by its own indices."""
        values = self[name]
        if (
            values.dtype.kind == "i"
            and max(values.max(initial=0), -values.min(initial=0)) > MAX_COUNT // values.shape[2]
        ):
            values = values.astype(object)  # Python's integers, since the sum may not fit 64 bits
        total: Array = values.sum(axis=2)
        return total

    def to_pandas(self) -> DataFrame:
        """The table that `save` writes."""
        from pandas import DataFrame

        run, time, place = np.indices((self._record["runs"], len(self.time), len(self.environments))).reshape(3, -1)
        keys = {"run": run + 1, self._record["time_unit"]: time, "environment": np.array(self.environments)[place]}
        return DataFrame(keys | {name: values.ravel() for name, values in self._columns().items()})

    def final_state(self) -> DataFrame:
        """The table that `save` writes to `dump`."""
        from pandas import DataFrame

        return DataFrame(self._final.rows(), columns=list(COLUMNS))

    def plot(self, *names: str, environment: str | None = None) -> Figure:
        """A panel for each observable, in one environment or over all, with the spread between runs."""
        from psystem.results.figure import draw

        if environment is not None and environment not in self.environments:
            hint = suggest(str(environment), self.environments, f"the environments are {listing(self.environments)}")
            raise UsageError(f"there is no environment `{environment}`\nhint: {hint}")
        if not self._series:
            raise UsageError("the model has no observables\nhint: declare one, as in `observe wolves = Wolf`")
        courses = {name: self._course(name, environment) for name in names or self._series}
        title = self._record["model"] + ("" if environment is None else f", {environment}")
        return draw([(self._observables[name], courses[name]) for name in courses], title, self._record["time_unit"])

    def individuals(self) -> DataFrame:
        """The attributes of the individuals, if the run was asked to keep them."""
        return _frame(self._log.individuals())

    def events(self) -> DataFrame:
        """The firings of the rules that the run was asked to log."""
        return _frame(self._log.events())

    def save(
        self,
        out: FilePath | None = None,
        *,
        dump: FilePath | None = None,
        individuals: FilePath | None = None,
        events: FilePath | None = None,
    ) -> None:
        """Writes CSV files, all whole or none at all: the observables, the final state, the individuals, the events."""
        tables = [(out, "observables", self._rows()), (dump, "final_state", self._final_rows())]
        tables += [
            (individuals, "individuals", _as_rows(self._log.individuals())),
            (events, "events", _as_rows(self._log.events())),
        ]
        wanted = [(Path(path), (kind, rows)) for path, kind, rows in tables if path is not None]
        if not wanted:
            raise UsageError("there is no file to save to\nhint: give `out`, `dump`, `individuals` or `events`")
        store.check_targets([path for path, _ in wanted], self._inputs)
        store.write(dict(wanted), self._record)

    def _course(self, name: str, environment: str | None = None) -> Array:
        """An observable by run and time: in one environment, or else summed if it adds up and averaged if not."""
        values = self[name]
        if environment is not None or ((values == values[:, :, :1]).all() and not self._observables[name].additive):
            return values[:, :, self.environments.index(environment or self.environments[0])]
        if self._observables[name].additive:
            return self.total(name)
        known = np.isfinite(values)
        with np.errstate(all="ignore"):
            mean: Array = np.where(known, values, 0).sum(axis=2, dtype=np.float64) / known.sum(axis=2)
        return mean

    def _columns(self) -> dict[str, Array]:
        """Each column by run, time and environment."""
        return {
            column: values.reshape(*values.shape[:3], -1)[..., at]
            for name, values in self._series.items()
            for at, column in enumerate(self._observables[name].columns)
        }

    def _rows(self) -> Iterator[Sequence[object]]:
        columns = self._columns()
        yield "run", self._record["time_unit"], "environment", *map(store.as_text, columns)
        keys = product(self.time.tolist(), map(store.as_text, self.environments))
        times, places = zip(*keys, strict=True)
        for run in range(self._record["runs"]):
            cells = (_cells(values[run].ravel()) for values in columns.values())
            yield from zip([run + 1] * len(times), times, places, *cells, strict=True)

    def _final_rows(self) -> Iterator[Sequence[object]]:
        yield COLUMNS
        for run, environment, *rest in self._final.rows():
            yield run, store.as_text(environment), *rest


def _cells(values: Array) -> list[object]:
    """A value that is not defined, such as 0 / 0, is an empty cell."""
    cells = values.astype(object)
    cells[values != values] = None
    return list(cells)


def _frame(parts: Iterator[Mapping[str, Array]]) -> DataFrame:
    from pandas import DataFrame, concat

    return concat([DataFrame(dict(part)) for part in parts], ignore_index=True).infer_objects()


def _as_rows(parts: Iterator[Mapping[str, Array]]) -> Iterator[Sequence[object]]:
    for number, part in enumerate(parts):
        if not number:
            yield list(part)
        texts = (values.astype(str) if values.dtype == np.float32 else values for values in part.values())
        for row in zip(*(values.tolist() for values in texts), strict=True):
            yield [store.as_text(cell) if isinstance(cell, Label) else cell for cell in row]
