"""Environments and individuals at their positions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, to_rgba_array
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
_MAP_POINTS = 290  # about the side of a map
_GROUND = LinearSegmentedColormap.from_list("ground", ["#f5f3ea", "#d9e0a3", "#86b565"])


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


@dataclass(frozen=True)
class Layer:
    """Points at several times, each with the value that colours it: a float, or the text of a class."""

    name: str
    time: Array
    x: Array
    y: Array
    values: Array


Update = Callable[[Array], None]  # shows the points of a layer that a mask selects


def animate(titles: Mapping[int, str], dots: Layer | None, cells: Layer | None, heading: str, stream: BinaryIO) -> None:
    """Writes a GIF with a frame for each of these times. The cells of a grid are a map under the dots."""
    with panels([""], heading, (6.4, 5)) as (figure, (panel,)):
        legend: dict[str, Line2D] = {}
        layers = [(cells, _map(panel, cells, legend, is_pale=bool(dots)))] if cells else []
        if dots:
            area = float(np.clip(20_000 * len(titles) / len(dots.x), 1.5, 30))
            if cells:
                area = min(area * 2, (_MAP_POINTS / (1 + max(cells.x.max(), cells.y.max()))) ** 2, 200)
            layers.append((dots, _dots(panel, dots, max(area, 1.5), legend)))
            panel.update_datalim([(dots.x.min(), dots.y.min()), (dots.x.max(), dots.y.max())])
            panel.autoscale_view()
        if legend:
            figure.legend(legend.values(), legend, loc="outside right center", frameon=False)
        panel.set_aspect("equal")
        canvas, images = FigureCanvasAgg(figure), []
        panel.set_title(plain(next(iter(titles.values()))))
        for _ in range(3):  # with a fixed aspect, the first layouts leave too little room for the labels
            figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for time, title in titles.items():
            panel.set_title(plain(title))
            for layer, update in layers:
                update(layer.time == time)
            canvas.draw()  # type: ignore[no-untyped-call]
            images.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]).quantize())  # type: ignore[no-untyped-call]
    plt.close(figure)
    images[0].save(stream, "GIF", save_all=True, append_images=images[1:], duration=_FRAME, loop=0)


def _map(panel: Axes, cells: Layer, legend: dict[str, Line2D], *, is_pale: bool) -> Update:
    """A square for each cell. Pale colours let dots stand out."""
    columns, rows, values = cells.x.astype(int), cells.y.astype(int), cells.values
    picture = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    style: Any = {"origin": "lower", "interpolation": "nearest", "extent": (0, columns.max() + 1, 0, rows.max() + 1)}
    if values.dtype.kind == "f":
        image = panel.imshow(picture, _GROUND, vmin=values.min(), vmax=values.max(), **style)
        panel.figure.colorbar(image, shrink=0.7, label=plain(cells.name), format=FuncFormatter(tick))
    else:
        labels, values = np.unique(values, return_inverse=True)
        shades = _GROUND(np.linspace(0, 1, len(labels)))
        if len(labels) > 2:  # states have no order, as shades of one colour have
            commonest_first = np.argsort(-np.bincount(values), kind="stable")
            shades[commonest_first] = to_rgba_array([_GROUND(0.0), *colours(len(labels) - 1)])
            if is_pale:
                shades[commonest_first[1:]] = (1 + shades[commonest_first[1:]]) / 2
        image = panel.imshow(picture, ListedColormap(shades), vmin=-0.5, vmax=len(labels) - 0.5, **style)
        for label, shade in zip(labels[:_MAX_CLASSES] if cells.name else (), shades, strict=False):
            legend[plain(f"{cells.name} {label}", 20)] = Line2D([], [], color=shade, marker="s", linestyle="", ms=9)

    def update(shown: Array) -> None:
        picture[rows[shown], columns[shown]] = values[shown]
        image.set_data(picture)

    return update


def _dots(panel: Axes, dots: Layer, area: float, legend: dict[str, Line2D]) -> Update:
    values = dots.values
    if values.dtype.kind == "f":
        scatter = panel.scatter([], [], area, [], cmap="plasma", vmin=values.min(), vmax=values.max(), linewidths=0)
        panel.figure.colorbar(scatter, shrink=0.7, label=plain(dots.name))
        classes = {None: scatter}
    else:
        labels, counts = np.unique(values, return_counts=True)
        order = np.argsort(-counts, kind="stable")[:_MAX_CLASSES]
        # Without a map, a class that makes up most of all is a grey background. The rare ones lie on top.
        shades = ["#c8c8c8"] * bool(not panel.images and len(labels) > 1 and 2 * counts.max() > len(values))
        shades += colours(len(order) - len(shades))
        classes = {}
        for at, shade in zip(order, shades, strict=True):
            size = area if 20 * counts[at] > len(values) else max(area, 5)
            classes[labels[at]] = panel.scatter([], [], size, color=shade, linewidths=0)
            legend[plain(labels[at], 20)] = Line2D([], [], color=shade, marker="o", linestyle="")

    def update(shown: Array) -> None:
        present = np.flatnonzero(shown)
        for label, scatter in classes.items():
            own = present if label is None else present[values[present] == label]
            own = own[:: len(own) // _MAX_DOTS + 1]
            scatter.set_offsets(np.column_stack([dots.x[own], dots.y[own]]))
            scatter.set_array(values[own] if label is None else None)

    return update
