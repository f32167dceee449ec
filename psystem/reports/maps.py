"""Environments and individuals at their positions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter
from PIL import Image

from psystem.base.arrays import Array
from psystem.reports.canvas import colours, panels, plain, tick

_MAX_LABELS = 30
_MAX_CLASSES = 20
_MAX_DOTS = 30_000  # of one class in one frame; more would only cover each other
_FRAME = 160  # milliseconds


def bubbles(of: Sequence[Mapping[str, Array]], places: Sequence[str], x: Array, y: Array, heading: str) -> Figure:
    """A map for each title; those of one group share a scale. The area and the colour of a disc both show its value."""
    groups = [{title: np.where(np.isfinite(each), each, 0) for title, each in group.items()} for group in of]
    maps = {title: (each, np.array([*group.values()])) for group in groups for title, each in group.items()}
    with panels(list(maps), heading, (5.2, 4.2), 2) as (figure, axes):
        for panel, (values, scale) in zip(axes, maps.values(), strict=True):
            areas = 12 + min(700, 12_000 / len(places)) * np.abs(values) / (np.abs(scale).max() or 1)
            discs = panel.scatter(x, y, areas, values, cmap="YlOrRd", edgecolors="#555555")
            discs.set_clim(min(0, scale.min()), scale.max())
            discs.set_linewidth(0.5)
            for place, *spot, area in zip(places if len(places) <= _MAX_LABELS else (), x, y, areas, strict=False):
                below: Any = {"xytext": (0, -1 - area**0.5 / 2), "textcoords": "offset points", "va": "top"}
                panel.annotate(plain(place, 18), (spot[0], spot[1]), ha="center", fontsize=6, **below)
            panel.margins(0.08)
            panel.set_aspect("equal", "datalim")
            panel.set_axis_off()
            figure.colorbar(discs, shrink=0.6, format=FuncFormatter(tick))
    return figure


def animate(frames: Mapping[str, tuple[Array, Array, Array]], heading: str, stream: BinaryIO) -> None:
    """Writes a GIF. Each frame has the individuals' coordinates, and the values that colour them."""
    x, y, values = (np.concatenate(each) for each in zip(*frames.values(), strict=True))
    with panels([""], heading, (6.4, 5)) as (figure, (panel,)):
        size = float(np.clip(20_000 * len(frames) / len(x), 1.5, 30))
        if values.dtype.kind == "f":
            dots = panel.scatter([], [], size, [], vmin=np.nanmin(values), vmax=np.nanmax(values), linewidths=0)
            figure.colorbar(dots, shrink=0.7)
            layers = {None: dots}
        else:
            labels, counts = np.unique(values, return_counts=True)
            order = np.argsort(-counts, kind="stable")[:_MAX_CLASSES]
            # A class that makes up most of all is a grey background, and the rare ones lie on top.
            shades = ["#c8c8c8"] * bool(len(labels) > 1 and 2 * counts.max() > len(values))
            shades += colours(len(order) - len(shades))
            sizes = [size if 20 * counts[at] > len(values) else max(size, 5) for at in order]
            layers = {
                labels[at]: panel.scatter([], [], area, color=shade, linewidths=0)
                for at, shade, area in zip(order, shades, sizes, strict=True)
            }
            marks = [Line2D([], [], color=shade, marker="o", linestyle="") for shade in shades]
            figure.legend(marks, [plain(each, 20) for each in layers], loc="outside right center", frameon=False)
        panel.update_datalim([(np.nanmin(x), np.nanmin(y)), (np.nanmax(x), np.nanmax(y))])
        panel.autoscale_view()
        panel.set_aspect("equal")
        canvas, images = FigureCanvasAgg(figure), []
        for title, (x, y, values) in frames.items():
            panel.set_title(plain(title))
            for label, dots in layers.items():
                shown = np.arange(len(x)) if label is None else np.flatnonzero(values == label)
                shown = shown[:: len(shown) // _MAX_DOTS + 1]
                dots.set_offsets(np.column_stack([x[shown], y[shown]]))
                dots.set_array(values[shown] if label is None else None)
            canvas.draw()  # type: ignore[no-untyped-call]
            figure.set_layout_engine("none")
            images.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]).quantize())  # type: ignore[no-untyped-call]
    plt.close(figure)
    images[0].save(stream, "GIF", save_all=True, append_images=images[1:], duration=_FRAME, loop=0)
