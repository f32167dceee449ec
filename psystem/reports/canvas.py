"""What all figures share: their style, their grid of panels, and how they are saved."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from matplotlib import pyplot as plt
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from psystem.base import atomic
from psystem.base.errors import printable

# Okabe and Ito's colours, which the colour-blind can tell apart, and then some of Paul Tol's.
_DISTINCT = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#555555",
    "#882255",
    "#999933",
    "#332288",
)
_STYLE: Any = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9, "axes.titlesize": 10}
_SAVING: Any = {"svg.fonttype": "none", "svg.hashsalt": "psystem", "pdf.fonttype": 42}
_UNDATED = {"svg": {"Date": None, "Creator": None, "Format": None, "Type": None}, "pdf": {"CreationDate": None}}


def colours(count: int) -> list[Any]:
    if count <= len(_DISTINCT):
        return list(_DISTINCT[:count])
    return [plt.get_cmap("tab20" if count <= 20 else "viridis")(at / (count - 1)) for at in range(count)]


def plain(text: object, most: int = 48) -> str:
    """A label that Matplotlib will not take for mathematics."""
    text = printable(str(text))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def tick(value: float, _: object = None) -> str:
    return f"{value / 1e6:,.8g} M" if 1e6 <= abs(value) < 1e12 else f"{value:,.8g}"


@contextmanager
def panels(
    titles: Sequence[str], heading: str = "", size: tuple[float, float] = (3.6, 2.5), across: int = 0
) -> Iterator[tuple[Figure, list[Axes]]]:
    """`size` is that of one panel, in inches."""
    across = min(len(titles), across or min(3, math.ceil(math.sqrt(len(titles)))))
    down = math.ceil(len(titles) / across)
    with rc_context(_STYLE):
        figure = plt.figure(figsize=(max(5.5, size[0] * across), 0.5 + size[1] * down), layout="constrained")
        if heading:
            figure.suptitle(plain(heading, 120), fontsize=10)
        yield figure, [figure.add_subplot(down, across, at, title=plain(title)) for at, title in enumerate(titles, 1)]


def legend_below(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    longest = max(len(plain(label)) for label in labels)
    columns = max(1, min(len(labels), int(figure.get_figwidth() / (0.6 + 0.07 * longest))))
    figure.legend(handles, list(map(plain, labels)), loc="outside lower center", ncols=columns, frameon=False)
    figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(labels) / columns))


def write(figure: Figure, stream: BinaryIO, suffix: str) -> None:
    """The same figure gives the same bytes. It is closed afterwards."""
    kind = suffix.lower().lstrip(".")
    with rc_context(_SAVING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure.savefig(stream, format=kind, dpi=200, metadata=_UNDATED.get(kind))
    plt.close(figure)


def save(figure: Figure, path: Path) -> None:
    atomic.write_all({path: lambda stream: write(figure, stream.buffer, path.suffix)})
