"""Distances, and the cells of a spatial index."""

from __future__ import annotations

import math
from collections.abc import Sequence

from psystem.base.errors import ModelError
from psystem.codegen import layout as at
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index
from psystem.ir.individuals import HERE, Species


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


def measure_of(emit: Emitter, species: Species, one: Sequence[str], other: Sequence[str]) -> str:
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
    measure = measure_of(emit, species, position, inside(emit, species, centre))
    return f"math.sqrt({measure})" if norm_of(emit, species) == 2 else measure


def cell_of(emit: Emitter, index: Index, slot: str) -> str:
    """The key of a spatial index. One whose position is not finite is nowhere."""
    source, species = emit.source, emit.facts.species[index.species]
    point = [source.let(f"np.float64({emit.column(species.name, name)}[{slot}])") for name in species.position]
    key, part = f"np.uint32({f'{emit.column(species.name, HERE)}[{slot}]' if emit.several else 0})", "np.uint32(0)"
    for axis in reversed(range(min(2, len(point)))):
        cells, bits = source.once(f"np.uint32({axis_of(emit, index, axis)[2]})"), at.PART_BITS[axis]
        fine = source.let(f"np.uint32({part_of(emit, index, axis, point[axis])})")
        key = source.let(f"{key} * {cells} + ({fine} >> np.uint32({bits}))")
        part = source.let(f"{part} << np.uint32({bits}) | {fine} & np.uint32({(1 << bits) - 1})")
    key = source.let(f"np.int32({key} << np.uint32(5) | {part})")
    return f"{key} if {' + '.join(f'abs({x})' for x in point)} < np.inf else -1"


def part_of(emit: Emitter, index: Index, axis: int, coordinate: str) -> str:
    """The part of a cell in which a coordinate lies, counted along the whole axis."""
    (origin, *sizes), wraps = axis_of(emit, index, axis), bool(emit.facts.species[index.species].wrap)
    scale, parts = (emit.source.once(f"{size} * {1 << at.PART_BITS[axis]}") for size in sizes)
    return emit.source.let(f"cell(({coordinate} - {origin}) * {scale}, {parts}, {wraps})")


def axis_of(emit: Emitter, index: Index, axis: int) -> list[str]:
    geometry = emit.source.pointer("f64", "index", index, "geometry")
    return [emit.source.once(f"{geometry}[{at.AXIS_SIZE * axis + k}]") for k in (at.ORIGIN, at.SCALE, at.CELLS)]
