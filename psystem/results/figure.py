"""Time courses as a Matplotlib figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from psystem.base.arrays import Array
from psystem.results.observables import Observable

_MAX_LEGEND = 12


def draw(courses: Sequence[tuple[Observable, Array]], title: str, time_unit: str) -> Figure:
    """Each course is by run and time, and then by the observable's own indices."""
    across = math.ceil(math.sqrt(len(courses)))
    down = math.ceil(len(courses) / across)
    runs = len(courses[0][1])
    with rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}):
        figure = plt.figure(figsize=(max(6.5, 4.2 * across), 0.6 + 2.9 * down), layout="constrained")
        figure.suptitle(title + (f": mean of {runs} runs, with a band that holds 90% of them" if runs > 1 else ""))
        for at, (observable, course) in enumerate(courses, 1):
            panel = figure.add_subplot(down, across, at, title=observable.name, xlabel=time_unit)
            _panel(panel, observable, course.astype(np.float64).reshape(*course.shape[:2], -1))
    return figure


def _panel(panel: Axes, observable: Observable, course: Array) -> None:
    time = np.arange(course.shape[1])
    course = np.where(np.isfinite(course), course, np.nan)
    lines = []
    for runs in np.moveaxis(course, 2, 0):
        lines += panel.plot(time, runs.mean(axis=0))
        if len(runs) > 1:
            low, high = np.quantile(runs, [0.05, 0.95], axis=0)
            panel.fill_between(time, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
    if observable.axes and 0 < len(lines) <= _MAX_LEGEND:
        labels = [", ".join(case) for case in product(*observable.axes)]
        panel.legend(lines, labels, fontsize="small", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    if not (course < 0).any():
        panel.set_ylim(0, 1.05 * np.nanmax(course, initial=0) or 1)
    panel.margins(x=0)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    panel.yaxis.set_major_formatter(lambda value, _: f"{value:,.12g}")
    panel.grid(alpha=0.25)
