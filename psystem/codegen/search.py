"""Generates the loops through those who are near an individual, or linked to it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from psystem.codegen import layout as at
from psystem.codegen.emit import EMPTY, Emitter
from psystem.codegen.strategy import GRID, Chain
from psystem.compile.finding import Link, link, links
from psystem.ir import individuals as own
from psystem.ir.expr import Environments, Expr
from psystem.ir.individuals import HERE, Selector


class Searcher(Emitter):
    def survey(self, expr: own.Survey) -> str:
        source, found = self.source, self.strategy.link_of(expr)
        if found and found.counts:
            column = expr.among.who.species, str(found.attribute)
            counts, lanes = source.pointer("i32", "counts of", column), source.field(at.LANES)
            return f"referrers({counts}, {self.value(found.value)}, {self.room_of_target(*column)}, {lanes})"
        result, best = source.let(EMPTY[expr.operator]), source.let("np.int64(-1)")
        with self.search(expr.among, found) as slot:
            self.keep_if(expr.among.conditions)
            self.keep_shared(expr.among)
            value = self.value(expr.body)
            if expr.operator != "least":
                self.accumulate(expr.operator, result, value)
                return result
            mine, theirs = (self.identity(expr.among.who.species, each) for each in (slot, best))
            with source.block(f"if {value} < {result} or ({value} == {result} and {best} >= 0 and {mine} < {theirs})"):
                source.line(f"{result}, {best} = {value}, {slot}")
        return best

    def keep_shared(self, among: Selector) -> None:
        """Nobody shares `none`. The search has seen to that for the link that it follows."""
        for found in list(links(among.conditions, among.who))[1:] if among.radius is None else ():
            self.source.line(f"if {self.value(found.value)} < 0: continue")

    @contextmanager
    def search(self, among: Selector, found: Link | None = None) -> Iterator[str]:
        """A loop through those who are near or linked. The conditions are left to the caller."""
        source, species = self.source, among.who.species
        with ExitStack() as stack:
            if among.radius is not None:
                slot, distance = self._near(among, among.radius, stack)
                stack.enter_context(self.binding(own.Distance(among.span, among.who), distance))
            else:
                found = found or link(among.conditions, among.who)
                assert found, "the schedule has checked that"
                known = self.value(found.value)
                stack.enter_context(
                    source.block(f"for {(slot := source.name())} in range(max({known}, 0), {known} + 1)")
                )
                if found.attribute:
                    slot = self._walk(Chain(species, found.attribute, found.gate), slot, stack)
            stack.enter_context(self.binding(among.who, slot))
            yield slot

    def _walk(self, chain: Chain, key: str, stack: ExitStack) -> str:
        source = self.source
        following = source.let(f"np.int64({source.pointer('i32', 'heads', chain)}[{key}])")
        stack.enter_context(source.block(f"while {following} >= 0"))
        slot = source.let(following)
        source.line(f"{following} = np.int64({source.pointer('i32', 'nodes', chain)}[2 * {slot}])")
        return slot

    def distance(self, species: str, slot: str, centre: Sequence[str]) -> str:
        position = self.plan.system.species[species].position
        offsets = [f"{self.column(species, name)}[{slot}] - {x}" for name, x in zip(position, centre, strict=True)]
        norm = self.source.constant("norm", species)
        return self.source.let(f"length({norm}, {', '.join([*offsets, '0.0', '0.0'][:3])})")

    def _near(self, among: Selector, reach: Expr, stack: ExitStack) -> tuple[str, str]:
        source, species = self.source, self.plan.system.species[among.who.species]
        chain, centre, radius = (
            Chain(species.name, GRID),
            [self.value(each) for each in among.centre],
            self.value(reach),
        )
        self.doubt_undefined([*among.centre, reach], among.span, "this search finds nobody")
        where = self.environment
        if among.beside and self.several:
            where = source.let(f"np.int64({self.value(among.beside)} - {self.bounds(Environments(among.span))[0]})")
        side = source.once(f"{source.pointer('i64', 'chain', chain)}[{at.SIDE}]")
        geometry, cells = source.pointer("f64", "geometry", chain), []
        for axis, middle in enumerate((centre * 2)[:2]):  # a line lies along the grid's first row
            origin, scale = (source.once(f"{geometry}[{2 * axis + k}]") for k in range(2))
            ends = [f"cell({middle} {sign} {radius} * 1.000001, {origin}, {scale}, {side})" for sign in "-+"]
            cells.append((source.let(ends[0]), source.let(ends[1])))
        column, row = source.name(), source.name()
        stack.enter_context(source.block(f"for {row} in range({cells[1][0]}, {cells[1][1]} + 1)"))
        stack.enter_context(source.block(f"for {column} in range({cells[0][0]}, {cells[0][1]} + 1)"))
        slot = self._walk(chain, f"{row} * {side} + {column}", stack)
        distance = self.distance(species.name, slot, centre)
        source.line(f"if not {distance} <= {radius}: continue")
        if self.several:
            source.line(f"if {self.column(species.name, HERE)}[{slot}] != {where}: continue")
        return slot, distance
