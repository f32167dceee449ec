"""The table and the plot that a run ends with."""

from __future__ import annotations

import math

import numpy as np
from rich import box
from rich.table import Table

from psystem.base.arrays import Array
from psystem.base.errors import printable
from psystem.cli.chart import chart, figure
from psystem.cli.terminal import output, say
from psystem.results.result import Result

_MAX_CHARTS = 4


def show_summary(result: Result) -> None:
    if not result.observables:
        say("The model has no observables. Choose objects with --observe NAME, or write the final state with --dump.")
        return
    # An observable with indices is left to --out, unless there is no other.
    courses = {name: result._course(name) for name in result.observables}
    shown = {name: course for name, course in courses.items() if course.ndim == 2} or {
        column: course.reshape(*course.shape[:2], -1)[..., at]
        for name, course in courses.items()
        for at, column in enumerate(result._observables[name].columns)
    }
    additive = {column: each.additive for each in result._observables.values() for column in each.columns}
    about = result.record
    unit, runs = about["time_unit"], about["runs"]
    means = {name: _mean(course) for name, course in shown.items()}

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    table.add_column("observable", overflow="fold")
    for heading in (f"{unit} 0", f"{unit} {about['last_time']}", *(["sd"] if runs > 1 else []), "peak", f"peak {unit}"):
        table.add_column(heading, justify="right", overflow="fold")
    for name, mean in means.items():
        level = np.nan_to_num(mean.astype(np.float64), nan=-math.inf)
        with np.errstate(all="ignore"):
            spread = [figure(shown[name][:, -1].astype(np.float64).std(ddof=1))] if runs > 1 else []
        peak = int(level.argmax())
        note = "" if len(result.environments) == 1 or additive[name] else " (mean)"
        table.add_row(printable(name) + note, figure(mean[0]), figure(mean[-1]), *spread, figure(mean[peak]), str(peak))
    output.print()
    output.print(table)
    scope = [f"summed over {len(result.environments)} environments"] if len(result.environments) > 1 else []
    if scope := scope + ([f"mean of {runs} runs"] if runs > 1 else []):
        output.print(", ".join(scope), style="dim")

    moving = [name for name, mean in means.items() if len({*map(figure, mean[:: len(mean) // 200 + 1])}) > 1]
    across = 2 if output.width >= 78 and len(moving) > 1 else 1
    width = min(60, (output.width - 2) // across)
    ascii_only = output.options.ascii_only
    charts = [chart(printable(name), means[name], unit, width, ascii_only) for name in moving[:_MAX_CHARTS]]
    for first in range(0, len(charts), across):
        output.print()
        for lines in zip(*charts[first : first + across], strict=True):
            output.print("  ".join(lines).rstrip(), soft_wrap=True)


def _mean(course: Array) -> Array:
    """Whole numbers stay exact if all runs agree."""
    with np.errstate(all="ignore"):
        mean: Array = course[0] if (course == course[0]).all() else course.astype(np.float64).mean(axis=0)
    return mean
