"""Figures of values by label: breakdowns, differences and sensitivities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from psystem.base.arrays import Array
from psystem.reports.canvas import colours, legend_below, panels, plain, tick


class Bars(NamedTuple):
    """Each series has a value for each label, and the reach of its error bar: one for both sides, or a row for each."""

    labels: Sequence[str]
    series: Mapping[str, Sequence[Array]]


def bars(of: Mapping[str, Bars], heading: str) -> Figure:
    rows = max(len(each.labels) * (1 + 0.45 * (len(each.series) - 1)) for each in of.values())
    with panels(list(of), heading, (3.8, min(12, 0.9 + 0.2 * rows))) as (figure, axes):
        for panel, (labels, series) in zip(axes, of.values(), strict=True):
            height, drawn = 0.8 / len(series), []
            for number, ((values, errors), colour) in enumerate(
                zip(series.values(), colours(len(series)), strict=True)
            ):
                places = np.arange(len(labels)) - 0.4 + height * (number + 0.5)
                shown, spread = (np.where(np.isfinite(each), each, np.nan) for each in (values, errors))
                drawn.append(panel.barh(places, np.nan_to_num(shown), height, color=colour))
                panel.errorbar(shown, places, xerr=spread, fmt="none", ecolor="#222222", elinewidth=0.8)
            panel.set_yticks(range(len(labels)), [plain(label, 28) for label in labels])
            panel.set_ylim(len(labels) - 0.4, -0.6)
            panel.axvline(0, color="#222222", linewidth=0.8)
            panel.xaxis.set_major_locator(MaxNLocator(4))
            panel.xaxis.set_major_formatter(tick)
            panel.set_axisbelow(True)
            panel.grid(axis="x", alpha=0.25)
        if len(series) > 1:
            legend_below(figure, drawn, list(series))
    return figure
