"""Distances, and the functions that list those within a distance of a point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product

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
    part = "0"
    for axis in reversed(range(min(2, len(point)))):
        cells, bits = _axis(emit, index, axis)[2], at.PART_BITS[axis]
        fine = _fine(emit, index, axis, point[axis])
        key = source.let(f"np.int32({key} * {source.once(f'np.int32({cells})')} + ({fine} >> {bits}))")
        part = f"({part}) << {bits} | {fine} & {(1 << bits) - 1}"
    key = source.let(f"np.int32({key} << 5 | {part})")
    return f"{key} if {' + '.join(f'abs({x})' for x in point)} < np.inf else np.int32(-1)"


def _fine(emit: Emitter, index: Index, axis: int, coordinate: str) -> str:
    """The part of a cell in which a coordinate lies, counted along the whole axis."""
    (origin, *sizes), wraps = _axis(emit, index, axis), bool(emit.facts.species[index.species].wrap)
    scale, parts = (emit.source.once(f"{size} * {1 << at.PART_BITS[axis]}") for size in sizes)
    return emit.source.let(f"cell(({coordinate} - {origin}) * {scale}, {parts}, {wraps})")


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
    if index:
        _leave_if_empty(emit, index, centre, radius)
    reach = source.let(f"square_within({radius})" if norm_of(emit, species) == 2 else radius)

    def offer(slot: str, position: Sequence[str]) -> None:
        measure = _measure(emit, species, position, centre)
        source.line(f"{found}[{count}] = {slot}")
        source.line(f"{count} += {measure} <= {reach}")

    if index:
        _in_cells(emit, index, centre, radius, offer)
    else:
        with _in_grid(emit, species, centre, radius) as candidate:
            offer(*candidate)
    source.line(f"return {count}")


def _leave_if_empty(emit: Emitter, index: Index, centre: Sequence[str], radius: str) -> None:
    """A search that touches only the parts of cells at its corners ends if none of these is occupied."""
    source, species = emit.source, emit.facts.species[index.species]
    cells, axes = source.pointer("i64", "index", index, "groups"), [_axis(emit, index, axis) for axis in range(2)]
    tests = [f"not {source.pointer('i64', 'index', index)}[{at.IS_TIGHT}]"]
    for (origin, scale, size), bits, middle in zip(axes, at.PART_BITS, centre, strict=False):
        tests.append(f"{radius} * {scale} < {0.49 / (1 << bits)}")
        tests += [f"{radius} * {_MARGIN} < {middle} - {origin} < {size} / {scale} - {radius} * {_MARGIN}"] * bool(
            species.wrap
        )
    with source.block(f"if {' and '.join(tests)}"):
        ends = [
            [_fine(emit, index, k, f"{x} {sign} {radius} * {_MARGIN}") for sign in "-+"]
            for k, x in enumerate(centre[:2])
        ]
        (width, height), (across, up) = (source.once(f"np.int64({size})") for *_, size in axes), at.PART_BITS
        corners = [
            f"{cells}[(environment * {height} + ({y} >> {up})) * {width} + ({x} >> {across})] >> "
            f"32 + (({y} & {(1 << up) - 1}) << {across} | {x} & {(1 << across) - 1})"
            for x, y in product(*[*ends, ["0"]][:2])
        ]
        source.line(f"if not ({' | '.join(corners)}) & 1: return 0")


def _in_cells(
    emit: Emitter, index: Index, centre: Sequence[str], radius: str, offer: Callable[[str, Sequence[str]], None]
) -> None:
    """`engine.individuals.cells` has the two forms of the index."""
    source, species = emit.source, emit.facts.species[index.species]
    groups, members = (source.pointer("i32", "index", index, part) for part in ("groups", "members"))
    is_tight, spans = source.once(f"{source.pointer('i64', 'index', index)}[{at.IS_TIGHT}]"), []
    for axis, middle in enumerate(centre[:2]):
        origin, scale, cells = _axis(emit, index, axis)
        low, high = (f"({middle} {sign} {radius} * {_MARGIN} - {origin}) * {scale}" for sign in "-+")
        first, end = source.name(), source.name()
        source.line(f"{first}, {end} = span({low}, {high}, {cells}, {bool(species.wrap)})")
        spans.append((first, end, source.once(f"np.int64({cells})")))
    (left, right, width), (bottom, top, height) = (*spans, ("0", "1", "1"))[:2]

    def visit(slot: str) -> None:
        offer(slot, [f"{emit.column(species.name, name)}[{slot}]" for name in species.position])

    def lapped(number: str, size: str) -> str:
        return f"({number} - {size} if {number} >= {size} else {number})" if species.wrap else number

    with source.loop(top, bottom) as row:
        base = source.let(f"(environment * {height} + {lapped(row, height)}) * {width}")
        with source.block(f"if {is_tight}"):
            for first, end in [(left, f"min({right}, {width})"), ("0", f"max(0, {right} - {width})")][
                : 1 + bool(species.wrap)
            ]:
                with source.loop(f"{groups}[{base} + {end}]", f"{groups}[{base} + {first}]") as rank:
                    visit(source.let(f"{members}[{rank}]"))
            source.line("continue")
        with source.loop(right, left) as column:
            slot = source.let(f"{groups}[2 * ({base} + {lapped(column, width)})] - 1")
            with source.block(f"while {slot} >= 0"):
                visit(slot)
                source.line(f"{slot} = {members}[{slot}] - 1")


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
