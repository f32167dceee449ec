"""Distances, and the functions that list those within a distance of a point."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from psystem.base.errors import ModelError
from psystem.codegen import layout as at
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index
from psystem.codegen.source import Source
from psystem.ir.individuals import HERE, Species

_MARGIN = 1.000001  # on a radius, against rounding at the edge of a cell


def norm_of(emit: Emitter, species: Species) -> float:
    assert species.norm
    if (norm := emit.facts.fixed(species.norm)) not in (1, 2, math.inf):
        message = "a norm cannot change" if norm is None else f"there is no norm {norm:g}"
        raise ModelError("bad-number", species.norm.span, message, "it is 1, 2 or inf")
    return norm


def inside(emit: Emitter, species: Species, point: Sequence[str]) -> list[str]:
    """A point of a space that wraps, brought into it."""
    sizes = (emit.value(size) for size in species.wrap)
    wrapped = [emit.source.let(f"modulo(np.float64({x}), np.float64({n}))") for x, n in zip(point, sizes, strict=False)]
    return wrapped or list(point)


def _measure(emit: Emitter, species: Species, one: Sequence[str], other: Sequence[str]) -> str:
    """The distance between two points inside the space; for norm 2, its square."""
    source, norm = emit.source, norm_of(emit, species)
    gaps = [source.let(f"abs({a} - {b})") for a, b in zip(one, other, strict=True)]
    for gap, size in zip(gaps, species.wrap, strict=False):
        source.line(f"{gap} = lesser({gap}, {emit.value(size)} - {gap})")
    if norm != math.inf:
        return " + ".join(f"{gap} * {gap}" if norm == 2 else gap for gap in gaps)
    for gap in gaps[1:]:
        source.line(f"{gaps[0]} = greater({gap}, {gaps[0]})")
    return gaps[0]


def distance(emit: Emitter, species: Species, position: Sequence[str], centre: Sequence[str]) -> str:
    measure = _measure(emit, species, position, inside(emit, species, centre))
    return f"math.sqrt({measure})" if norm_of(emit, species) == 2 else measure


def cell_of(emit: Emitter, index: Index, slot: str) -> str:
    """The key of a spatial index. One whose position is not finite is nowhere."""
    source, species = emit.source, emit.facts.species[index.species]
    point = [source.let(f"np.float64({emit.column(species.name, name)}[{slot}])") for name in species.position]
    key = f"np.int32({emit.column(species.name, HERE)}[{slot}])" if emit.several else "np.int32(0)"
    for axis in reversed(range(min(2, len(point)))):
        origin, scale, cells = _axis(emit, index, axis)
        cell = source.let(f"cell(({point[axis]} - {origin}) * {scale}, {cells}, {bool(species.wrap)})")
        key = source.let(f"np.int32({key} * {source.once(f'np.int32({cells})')} + {cell})")
    return f"{key} if {' + '.join(f'abs({x})' for x in point)} < np.inf else np.int32(-1)"


def _axis(emit: Emitter, index: Index, axis: int) -> list[str]:
    geometry = emit.source.pointer("f64", "index", index, "geometry")
    return [emit.source.once(f"{geometry}[{at.AXIS_SIZE * axis + k}]") for k in (at.ORIGIN, at.SCALE, at.CELLS)]


def finder(emit: Emitter, name: str, index: Index | None) -> str:
    """The code of a function, and of its arguments. Without an index, it finds the cells of a grid.

    It takes the address of a point and a radius, the address of a list, and an environment, and returns a count.
    """
    helpers, key = emit.context.helpers, ("finder", name, index)
    if key not in helpers:
        helpers[key] = Source(emit.facts.species[name].span, "query, out, environment")
        _write_finder(Emitter(emit.context, helpers[key]), emit.facts.species[name], index)
    return ", ".join(emit.source.argument(word, helpers[key].unit) for word in ("function", "arguments"))


def _write_finder(emit: Emitter, species: Species, index: Index | None) -> None:
    source = emit.source
    centre = [source.let(f"f64(query)[{k + 1}]") for k in range(len(species.position))]
    radius, found, count = source.let("f64(query)[0]"), source.let("i32(out)"), source.let("np.int64(0)")
    source.line(f"if not ({radius} >= 0 and {' + '.join(f'abs({x})' for x in centre)} < np.inf): return 0")
    centre = inside(emit, species, centre)
    reach = source.let(f"square_within({radius})" if norm_of(emit, species) == 2 else radius)
    candidates = _in_cells(emit, index, centre, radius) if index else _in_grid(emit, species, centre, radius)
    with candidates as (slot, position):
        measure = _measure(emit, species, position, centre)
        source.line(f"{found}[{count}] = {slot}")
        source.line(f"{count} += np.int64({measure} <= {reach})")
    source.line(f"return {count}")


@contextmanager
def _in_cells(emit: Emitter, index: Index, centre: Sequence[str], radius: str) -> Iterator[tuple[str, list[str]]]:
    """In a tight index, the members of neighbouring cells of a row follow each other."""
    source, species = emit.source, emit.facts.species[index.species]
    groups, members = (source.pointer("i32", "index", index, part) for part in ("groups", "members"))
    is_tight, spans = source.once(f"{source.pointer('i64', 'index', index)}[{at.IS_TIGHT}]"), []
    for axis, middle in enumerate(centre[:2]):
        origin, scale, cells = _axis(emit, index, axis)
        low, high = (f"({middle} {sign} {radius} * {_MARGIN} - {origin}) * {scale}" for sign in "-+")
        source.line(
            f"{(first := source.name())}, {(end := source.name())} = span({low}, {high}, {cells}, {bool(species.wrap)})"
        )
        spans.append((first, end, source.once(f"np.int64({cells})")))
    (left, right, width), (bottom, top, height) = (*spans, ("0", "1", "1"))[:2]
    with source.loop(top, bottom) as row:
        base = source.let(f"(environment * {height} + ({row} - {height} if {row} >= {height} else {row})) * {width}")
        column = source.let(left)
        with source.block(f"while {column} < {right}"):
            first = source.let(f"{column} - {width} if {column} >= {width} else {column}")
            run = source.let(f"min({right} - {column}, {width} - {first}) if {is_tight} else 1")
            source.line(f"{column} += {run}")
            last = source.let(f"2 * ({base} + {first} + {run} - 1)")
            with source.loop(f"{groups}[{last}] + {groups}[{last} + 1]", f"{groups}[2 * ({base} + {first})]") as rank:
                slot = source.let(f"{members}[{rank}]")
                yield slot, [f"np.float64({emit.column(species.name, name)}[{slot}])" for name in species.position]


@contextmanager
def _in_grid(emit: Emitter, species: Species, centre: Sequence[str], radius: str) -> Iterator[tuple[str, list[str]]]:
    source, spans = emit.source, []
    for middle, size in zip(centre, species.grid, strict=True):
        low, high = f"np.ceil({middle} - {radius} * {_MARGIN})", f"{middle} + {radius} * {_MARGIN}"
        cells = source.once(f"np.float64({emit.value(size)})")
        source.line(
            f"{(first := source.name())}, {(end := source.name())} = span({low}, {high}, {cells}, {bool(species.wrap)})"
        )
        spans.append((first, end, source.once(f"np.int64({cells})")))
    (left, right, width), (bottom, top, height) = spans
    source.line(f"if (environment + 1) * {width} * {height} > {emit.size(species.name)}: return 0")
    with source.loop(top, bottom) as row, source.loop(right, left) as column:
        x, y = (source.let(f"{k} - {size} if {k} >= {size} else {k}") for k, size in ((column, width), (row, height)))
        yield f"(environment * {height} + {y}) * {width} + {x}", [f"np.float64({x})", f"np.float64({y})"]
