"""What comparisons and sweeps share: a table of metrics that is saved, shown and drawn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from psystem.base.errors import UsageError, listing, suggest
from psystem.ir.system import System
from psystem.loading import Setup, set_up
from psystem.reports import html
from psystem.reports.summary import Rows
from psystem.resolve.additions import metric_names
from psystem.results.record import Record
from psystem.results.result import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_DRAWN = 6  # metrics in a figure, unless it is told


class Display(NamedTuple):
    """A table for people. All but its first `labels` columns hold numbers."""

    caption: str
    rows: Rows
    labels: int = 1


def measured(model: System, setup: Setup) -> tuple[Setup, list[str]]:
    """The setup with the metrics to report: those that it asks for, or else the model's, or else the usual ones."""
    if setup.metrics:
        return setup, metric_names(setup.metrics)
    setup = replace(setup, usual_metrics=True)
    if names := list(set_up(model, setup).metrics):
        return setup, names
    raise UsageError("the model has no metrics, and no plain observables\nhint: add one with --observe or --metric")


class Study(Stored):
    def __init__(self, record: Record, table: pd.DataFrame, inputs: Sequence[Path] = ()) -> None:
        super().__init__(record, inputs)
        self._table = table

    def __str__(self) -> str:
        lines = []
        for caption, rows, labels in self._displays():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            pads = [str.ljust] * labels + [str.rjust] * (len(widths) - labels)
            lines += [
                "",
                caption,
                *("  ".join(p(c, w) for p, c, w in zip(pads, row, widths, strict=True)) for row in rows),
            ]
        return "\n".join(line.rstrip() for line in lines[1:])

    def _repr_html_(self) -> str:
        return f"<div>{''.join(self._summary())}</div>"

    @property
    def metrics(self) -> tuple[str, ...]:
        return tuple(self._record["reported"])

    def to_pandas(self) -> pd.DataFrame:
        """The table that `save` writes."""
        return self._table.copy()

    def plot(self, *metrics: str) -> Figure:
        """These metrics, or the first few."""
        for name in (name for name in metrics if name not in self.metrics):
            hint = suggest(str(name), self.metrics, f"the metrics are {listing(self.metrics, 40)}")
            raise UsageError(f"there is no metric `{name}`\nhint: {hint}")
        return self._figure(metrics or self.metrics[:_MAX_DRAWN])

    def _figure(self, metrics: Sequence[str]) -> Figure:
        raise NotImplementedError

    def _displays(self) -> Iterator[Display]:
        raise NotImplementedError

    def _summary(self) -> Iterator[str]:
        yield html.picture(self.plot(), f"The metrics {', '.join(self.metrics[:_MAX_DRAWN])}")
        for caption, rows, labels in self._displays():
            yield html.text("p", caption) + html.table(rows, labels)
