"""Writes the function that lists those within a distance of a point.

It takes the address of a radius and a point, the address of a list, and an environment, and returns a count.
`engine.individuals.cells` has the two forms of the index that it reads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

from psystem.codegen import layout as at
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Source
from psystem.codegen.space import axis_of, inside, measure_of, norm_of, part_of
from psystem.ir.individuals import Species

_MARGIN = 1.000001  # on a radius, against rounding at the edge of a cell
_Span = tuple[str, str, str]  # along an axis: the first cell, the end, and how many there are


def finder(emit: Emitter, name: str, index: Index | None) -> str:
    """The code of the function and of its arguments. Without an index, it finds the cells of a grid."""
    helpers, key, species = emit.context.helpers, ("finder", name, index), emit.facts.species[name]
    if key not in helpers:
        helpers[key] = Source(species.span, "query, out, environment")
        writer = _Finder(Emitter(emit.context, helpers[key]), species)
        writer.in_cells(index) if index else writer.in_grid()
    return ", ".join(emit.source.argument(word, helpers[key].unit) for word in ("function", "arguments"))


class _Finder:
    def __init__(self, emit: Emitter, species: Species) -> None:
        self._emit, self._source, self._species, self._wraps = emit, emit.source, species, bool(species.wrap)
        source = emit.source
        centre = [source.let(f"f64(query)[{k + 1}]") for k in range(len(species.position))]
        self._radius = source.let("f64(query)[0]")
        source.line(f"if not ({self._radius} >= 0 and {' + '.join(f'abs({x})' for x in centre)} < np.inf): return 0")
        source.line("found, count = i32(out), 0")
        self._centre, self._margin = inside(emit, species, centre), source.let(f"{self._radius} * {_MARGIN}")

    def _set_reach(self) -> None:
        is_squared = norm_of(self._emit, self._species) == 2
        self._source.line(f"reach = {f'square_within({self._radius})' if is_squared else self._radius}")

    def _is_near(self, position: Sequence[str]) -> str:
        return f"({measure_of(self._emit, self._species, position, self._centre)} <= reach)"

    def _offer(self, slot: str, test: str) -> None:
        """Without a branch."""
        self._source.line(f"found[count] = {slot}; count += {test}")

    def _span(self, low: str, high: str, cells: str) -> _Span:
        first, end = self._source.name(), self._source.name()
        self._source.line(f"{first}, {end} = span({low}, {high}, {cells}, {self._wraps})")
        return first, end, self._source.once(f"np.int64({cells})")

    def _lapped(self, cell: str, cells: str) -> str:
        return self._source.let(f"{cell} - {cells} if {cell} >= {cells} else {cell}") if self._wraps else cell

    def in_grid(self) -> None:
        emit, source = self._emit, self._source
        (left, right, width), (bottom, top, height) = (
            self._span(f"np.ceil({x} - {self._margin})", f"{x} + {self._margin}", f"np.float64({emit.value(size)})")
            for x, size in zip(self._centre, self._species.grid, strict=True)
        )
        source.line(f"if (environment + 1) * {width} * {height} > {emit.size(self._species.name)}: return 0")
        self._set_reach()
        with source.loop(top, bottom) as row, source.loop(right, left) as column:
            x, y = self._lapped(column, width), self._lapped(row, height)
            self._offer(f"(environment * {height} + {y}) * {width} + {x}", self._is_near([x, y]))
        source.line("return count")

    def in_cells(self, index: Index) -> None:
        emit, source = self._emit, self._source
        axes, row = [axis_of(emit, index, axis) for axis in range(2)], source.pointer("i64", "index", index)
        self._leave_if_empty(index, axes)
        self._set_reach()
        spans = [
            self._span(*(f"({x} {sign} {self._margin} - {origin}) * {scale}" for sign in "-+"), cells)  # type: ignore[call-arg]
            for x, (origin, scale, cells) in zip(self._centre, axes, strict=False)
        ]
        (left, right, width), (bottom, top, height) = (*spans, ("0", "1", "1"))[:2]
        if len(self._centre) == 2 and emit.facts.uses(Shortcut.LATTICE):
            with source.block(f"if {row}[{at.IS_LATTICE}]" + f" and {right} - {left} < {width}" * self._wraps):
                self._on_lattice(index, spans, [origin for origin, *_ in axes])
                source.line("return count")
        with source.loop(top, bottom) as number:
            base = source.let(f"(environment * {height} + {self._lapped(number, height)}) * {width}")
            self._through(index, base, (left, right, width), is_measured=True)
        source.line("return count")

    def _on_lattice(self, index: Index, spans: Sequence[_Span], origins: Sequence[str]) -> None:
        """With the norm `inf`, all rows that are near have the same cells."""
        source, (across, (bottom, top, height)) = self._source, spans
        is_square = norm_of(self._emit, self._species) == math.inf
        cells = self._within(across, origins[0], self._centre[1]) if is_square else across
        with source.loop(top, bottom) as number:
            row = self._lapped(number, height)
            y = source.let(f"{row} + ({origins[1]} + 0.5)")
            source.line(f"if not {self._is_near([self._centre[0], y])}: continue")
            base = source.let(f"(environment * {height} + {row}) * {across[2]}")
            self._through(index, base, cells if is_square else self._within(across, origins[0], y), is_measured=False)

    def _within(self, span: _Span, origin: str, y: str) -> _Span:
        """The cells of a row whose middles are near."""
        source, (first, end) = self._source, map(self._source.let, span[:2])
        for cell, shrink in ((first, f"{first} += 1"), (f"{end} - 1", f"{end} -= 1")):
            with source.block(f"while {first} < {end}"):
                x = f"({self._lapped(source.let(cell), span[2])} + ({origin} + 0.5))"
                source.line(f"if {self._is_near([x, y])}: break")
                source.line(shrink)
        return first, end, span[2]

    def _through(self, index: Index, base: str, span: _Span, *, is_measured: bool) -> None:
        """The members of some cells of a row."""
        emit, source, (left, right, width) = self._emit, self._source, span
        groups, members = (source.pointer("i32", "index", index, part) for part in ("groups", "members"))

        def is_near(slot: str) -> str:
            position = [f"{emit.column(index.species, name)}[{slot}]" for name in self._species.position]
            return self._is_near(position) if is_measured else "True"

        is_tight = source.once(f"{source.pointer('i64', 'index', index)}[{at.IS_TIGHT}]")
        with source.block(f"if {is_tight}"):
            laps = [
                (f"min({left}, {width})", f"min({right}, {width})"),
                tuple(f"max(0, {k} - {width})" for k in span[:2]),
            ]
            for first, end in laps if self._wraps else [span[:2]]:
                start, stop = (source.let(f"{groups}[{base} + {cell}]") for cell in (first, end))
                if is_measured:
                    with source.loop(stop, start) as rank:
                        self._offer(slot := source.let(f"{members}[{rank}]"), is_near(slot))
                else:
                    source.line(f"count = copy_run(found, count, {members}, {start}, {stop})")
        if not is_measured:
            is_shared = source.once(f"{source.pointer('i64', 'index', index)}[{at.IS_SHARED}]")
            with source.block(f"elif not {is_shared}"), source.loop(right, left) as column:
                head = source.let(f"{groups}[2 * ({base} + {self._lapped(column, width)})]")
                self._offer(f"{head} - 1", f"{head} > 0")
        with source.block("else"), source.loop(right, left) as column:
            head = source.let(f"{groups}[2 * ({base} + {self._lapped(column, width)})]")
            slot = source.let(f"max({head} - 1, 0)")
            self._offer(slot, f"{is_near(slot)} & ({head} > 0)")
            source.line(f"{slot} = ({members}[{slot}] & -{head} >> 63) - 1")
            with source.block(f"while {slot} >= 0"):
                self._offer(slot, is_near(slot))
                source.line(f"{slot} = {members}[{slot}] - 1")

    def _leave_if_empty(self, index: Index, axes: Sequence[Sequence[str]]) -> None:
        """A search that touches only the parts of cells at its corners ends if none of these is occupied."""
        emit, source, margin = self._emit, self._source, self._margin
        tests = [f"not {source.pointer('i64', 'index', index)}[{at.IS_TIGHT}]"]
        for (origin, scale, size), bits, x in zip(axes, at.PART_BITS, self._centre, strict=False):
            tests.append(f"{margin} * {scale} < {0.49 / (1 << bits)}")
            tests += [f"{margin} < {x} - {origin} < {size} / {scale} - {margin}"] * self._wraps
        with source.block(f"if {' and '.join(tests)}"):
            ends = [
                [part_of(emit, index, k, f"{x} {s} {margin}") for s in "-+"] for k, x in enumerate(self._centre[:2])
            ]
            (width, height), (across, up) = (source.once(f"np.int64({size})") for *_, size in axes), at.PART_BITS
            cells = source.pointer("i64", "index", index, "groups")
            corners = [
                f"{cells}[(environment * {height} + ({y} >> {up})) * {width} + ({x} >> {across})] >> "
                f"32 + (({y} & {(1 << up) - 1}) << {across} | {x} & {(1 << across) - 1})"
                for x, y in product(*[*ends, ["0"]][:2])
            ]
            source.line(f"if not ({' | '.join(corners)}) & 1: return 0")
