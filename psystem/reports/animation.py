"""From a table of individuals to the frames of an animation."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from psystem.base import atomic
from psystem.base.errors import UsageError, listing, suggest
from psystem.reports.maps import Layer, animate
from psystem.reports.wording import when
from psystem.results.record import Record, timeline_of

_MAX_FRAMES = 200
_MAX_CLASSES = 20


def write_animation(table: pd.DataFrame, record: Record, target: Path, colour: str | None, at: str | None) -> None:
    """The first run and environment. Those without a position are drawn where their reference `at` leads."""
    table = table.select_dtypes(exclude="datetime")
    table = table[(table["run"] == table["run"].min()) & (table["environment"] == table["environment"].min())]
    unit, described = table.columns[1], record.get("individuals", {})
    times = np.unique(table[unit])
    table = table[table[unit].isin(times := times[:: len(times) // _MAX_FRAMES + 1])]
    kinds = {str(kind): rows.dropna(axis=1, how="all") for kind, rows in table.groupby("individual", sort=False)}
    grids = [kind for kind in kinds if described.get(kind, {}).get("grid")]
    placed = _placed(kinds, described, grids, at)
    attributes = ["individual", *dict.fromkeys(name for kind in (*placed, *grids) for name in kinds[kind].columns[5:])]
    if colour is not None and colour not in attributes:
        raise UsageError(
            f"there is no attribute `{colour}`\nhint: {suggest(colour, attributes, listing(attributes, 40))}"
        )
    ground = next((kinds[kind] for kind in grids if colour in kinds[kind]), kinds[grids[0]] if grids else None)
    cells = None if ground is None else _cells(ground, colour)
    colours = [colour] if colour else []
    if not colour or (cells and cells.name == colour):
        colours += ["state", "individual"]
    by = next((name for name in colours if any(name in kinds[kind] for kind in placed)), None)
    parts = [spots.assign(colour=kinds[kind][by].to_numpy()) for kind, spots in placed.items() if by in kinds[kind]]
    dots = _layer(by, pd.concat(parts)) if by else None
    if not (dots or cells):
        raise UsageError(f"nobody has both a position and a `{by or colour}`\nhint: choose another attribute")
    timeline, names = timeline_of(record | {"time_unit": unit}), [each.name for each in (dots, cells) if each]
    titles = {time: f"{unit} {when(timeline, time)}" for time in times.tolist()}
    heading = ", ".join([*([record["model"]] if "model" in record else []), f"by {colour or names[0] or 'individual'}"])
    atomic.write_all({target: lambda stream: animate(titles, dots, cells, heading, stream.buffer)})


def _placed(
    kinds: Mapping[str, pd.DataFrame], described: Record, grids: list[str], at: str | None
) -> dict[str, pd.DataFrame]:
    """The time and place of each row, for the kinds that are drawn as dots. On a grid that is the middle of a cell."""
    own = {k: (described.get(k, {}).get("position") or ["x", "y"])[:2] for k in kinds}
    own = {kind: names for kind, names in own.items() if set(names) <= set(kinds[kind])}
    routes = {
        (kind, name): other
        for kind in kinds
        for name, other in described.get(kind, {}).get("references", {}).items()
        if other in own and name in kinds[kind]
    }
    if at is not None and at not in (known := [name for _, name in routes]):
        hint = suggest(at, known, f"such references are: {listing(known)}")
        raise UsageError(f"`{at}` does not lead to an individual with a position\nhint: {hint}")
    choices = [*((kind, None) for kind in own), *routes] if at is None else [each for each in routes if each[1] == at]
    if not choices:
        raise UsageError("these individuals have no positions\nhint: give them attributes x and y, or a `position`")
    placed: dict[str, pd.DataFrame] = {}
    for kind, route in choices:
        if kind in placed or kind in grids:
            continue
        holder, rows = routes[kind, route] if route else kind, kinds[kind]
        spots, unit = kinds[holder], rows.columns[1]
        if route:
            wanted = pd.DataFrame({unit: rows[unit], "id": _keys(rows[route])})
            spots = wanted.merge(spots.assign(id=_keys(spots["id"])), "left", [unit, "id"])
        middle = 0.5 * (holder in grids or bool(described.get(holder, {}).get("on")))
        x, *y = (spots[name].to_numpy(float) + middle for name in own[holder])
        placed[kind] = pd.DataFrame({"time": rows[unit].to_numpy(), "x": x, "y": y[0] if y else 0.0})
    return placed


def _keys(ids: pd.Series) -> pd.Series:
    """Alike for one id, whether a file has given it as a whole number, a float or a text."""
    return ids.astype(str).str.removesuffix(".0")


def _cells(rows: pd.DataFrame, colour: str | None) -> Layer | None:
    """By `colour` if they have it; else by the first attribute that changes in time, or else from cell to cell."""
    names = [name for name in rows.columns[5:] if name not in ("x", "y") and rows[name].nunique() > 1]
    changing = (name for name in names if rows.groupby("id")[name].nunique().max() > 1)
    name = colour if colour in rows.columns[5:] else next(changing, names[0] if names else "")
    points = rows[[rows.columns[1], "x", "y"]].set_axis(["time", "x", "y"], axis=1).astype(float)
    return _layer(name or "", points.assign(colour=rows[name] if name else ""), most_classes=2)


def _layer(name: str, points: pd.DataFrame, most_classes: int = _MAX_CLASSES) -> Layer | None:
    """Numbers with more values than that go on a scale."""
    points = points.replace([np.inf, -np.inf], np.nan).dropna().infer_objects()
    if points.empty:
        return None
    values = points["colour"]
    if values.dtype.kind == "f" and (values % 1 == 0).all() and values.abs().max() < 2**53:
        values = values.astype(np.int64)
    is_scale = values.dtype.kind in "if" and values.nunique() > most_classes
    time, x, y = (points[column].to_numpy() for column in ("time", "x", "y"))
    return Layer(name, time, x, y, values.to_numpy(float if is_scale else str))
