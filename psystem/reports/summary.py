"""The means over all runs of a result, found in one pass through them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psystem.base.arrays import Array
from psystem.base.errors import figure
from psystem.results.result import Ensemble

Rows = list[list[str]]  # the first is the header
_COMBINED = {"pooling": "pooled", "same": "in each"}


@dataclass
class Mean:
    course: Array  # whole numbers stay exact if all runs agree
    spread: float  # the standard deviation at the end
    runs: Array  # that have a value, at each time
    combined: str

    @property
    def peak(self) -> int:
        return int(np.nan_to_num(self.course.astype(np.float64), nan=-np.inf).argmax())


def means(result: Ensemble) -> dict[str, Mean]:
    """Those of the observables without indices, or else of each cell of the others."""
    observables = {name: each for name, each in result._observables.items() if not each.axes} or result._observables
    first: dict[str, Array] = {}
    sums: dict[str, Array] = {}  # of the runs with a value, of their differences from the first, and of the squares
    with np.errstate(all="ignore"):
        for _, series in result._blocks(observables):
            for name, observable in observables.items():
                course = observable.course(series)
                course = course.reshape(*course.shape[:2], -1)
                start = first.setdefault(name, np.where(course[0] == course[0], course[0], 0))
                gaps = np.subtract(course, start, dtype=np.float64, casting="unsafe", order="C")
                known = len(course)
                if course.dtype.kind == "f":
                    gaps[(course == start) | np.isnan(course)] = 0
                    known -= np.isnan(course).sum(axis=0)
                parts = np.broadcast_to(known, start.shape), gaps.sum(axis=0), np.einsum("r...,r...->...", gaps, gaps)
                sums[name] = sums.get(name, 0) + np.array(parts)
        found = {}
        for name, observable in observables.items():
            for cell, column in enumerate(observable.columns):
                (runs, gaps, squares), start = sums[name][..., cell], first[name][:, cell]
                mean = start.astype(np.float64) + gaps / runs if squares.any() or not runs.all() else start
                variance = np.maximum(0, squares[-1] - gaps[-1] ** 2 / runs[-1]) / (runs[-1] - 1)
                found[column] = Mean(mean, float(np.sqrt(variance)), runs.astype(np.int64), observable.combined)
    return found


def of_runs(count: int, runs: int) -> str:
    """For after a mean that does not rest on all runs."""
    return f" ({count} of {runs} runs)" if 0 < count < runs else ""


def observables_table(result: Ensemble, found: dict[str, Mean]) -> Rows:
    unit, several = result._record["time_unit"], len(result.runs) > 1
    rows = [["observable", f"{unit} 0", f"{unit} {result.time[-1]}", *["sd"] * several, "peak", f"peak {unit}"]]
    for name, mean in found.items():
        peak = mean.peak
        cells = [figure(mean.course[at]) for at in (0, -1, peak)]
        is_plain = len(result.environments) == 1 or mean.combined == "sum"
        note = "" if is_plain else f" ({_COMBINED.get(mean.combined, mean.combined)})"
        rows.append(
            [name + note, *cells[:2], *[figure(mean.spread)] * several, cells[2], str(peak) if mean.runs.any() else "-"]
        )
    return rows


def gaps(result: Ensemble, found: dict[str, Mean]) -> Iterator[str]:
    """For under that table: the means that do not rest on all runs."""
    runs, unit = len(result.runs), result._record["time_unit"]
    for name, mean in found.items():
        for at in sorted({0, mean.peak, len(mean.runs) - 1}):
            if note := of_runs(mean.runs[at], runs):
                yield f"{name} at {unit} {at} is the mean of those with a value{note}"


def metrics_table(result: Ensemble) -> Rows:
    """Empty if the model has no metrics."""
    keys = ["mean", "sd"] if len(result.runs) > 1 else ["mean"]
    metrics = result._record.get("metrics", {})
    rows = [[name, *(figure(each[key]) for key in keys)] for name, each in metrics.items()]
    for row, each in zip(rows, metrics.values(), strict=True):
        row[1] += of_runs(each.get("runs", 0), len(result.runs))
    return [["metric", *(keys if len(keys) > 1 else ["value"])], *rows] if rows else []
