"""Makes `id` and `Person[...]` in formulas mean the ids of a file: rewrites them with the engine's numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from psystem.base.arrays import Array
from psystem.base.errors import Findings, ModelError, Span, listing, suggest, warning
from psystem.ir import expr as ir
from psystem.ir.dependence import free_variables
from psystem.ir.expr import Expr, Number, Operation, Part
from psystem.ir.individuals import HERE, ID, Act, Draw, Get, Numbered, Personal, Serial, Species
from psystem.ir.model import IDS, Axis, Definition, Packed
from psystem.ir.system import System

if TYPE_CHECKING:
    from psystem.sheets.ids import Ids

Item = TypeVar("Item")
_MAX_RANGE = 5_000_000  # of the ids for which a table of numbers is kept


def with_own_ids(system: System, ids: Mapping[str, Ids], from_zero: Mapping[str, Span], findings: Findings) -> System:
    """The very same system, if no formula is concerned."""
    if not system.species:
        return system
    translator = _Translator(ids, system.species)
    changed: dict[str, Any] = {
        name: translator.each(getattr(system, name)) for name in ("acts", "cohorts", "events", "rules")
    }
    definitions = dict(zip(system.definitions, translator.each(tuple(system.definitions.values())), strict=True))
    for kind, span in translator.used.items():
        if kind in from_zero:
            message = f"the ids of {kind} count from 0 here, because a link has the end 0"
            hint = f"if you meant that, make {kind} from a file with a column `id`, or from the file of its links"
            findings.add(
                replace(warning("doubtful-table", span, message, hint), notes=((from_zero[kind], "that end"),))
            )
    return replace(system, **changed, definitions=definitions | translator.tables) if translator.used else system


class _Translator:
    """Ids that are names have no value. They are only compared, for which the engine's numbers serve as well."""

    def __init__(self, ids: Mapping[str, Ids], species: Mapping[str, Species]) -> None:
        self._grids = [each.attributes[each.position[0]].span for each in species.values() if each.grid]
        self._ids, self._born = ids, ""  # the kind that the statement at hand makes
        self.used: dict[str, Span] = {}  # each kind whose ids some formula reads
        self.tables: dict[str, Definition] = {}

    def each(self, items: tuple[Item, ...]) -> tuple[Item, ...]:
        return tuple(self._rewrite(item) if self._is_concerned(item) else item for item in items)

    def _is_concerned(self, item: object) -> bool:
        return any(
            _labelled(part) or (self._ids and isinstance(part, Get | Serial | Numbered)) for part in ir.walk(item)
        )

    def _rewrite(self, item: Item) -> Item:
        return ir.rewrite(item, self._change)

    def _kind(self, part: Part) -> str:
        """Of which it is an id, if any."""
        if isinstance(part, Get):
            return part.species if part.name == ID else ""
        if isinstance(part, Serial):  # from which also follows where a cell is
            return "" if part.span in self._grids or part.span.text == HERE else self._born
        return _labelled(part)

    def _named(self, expr: Expr) -> str:
        """The kind of which all that a formula may come to are names, if any."""
        kind, *others = {self._kind(each) for each in ir.results(expr)}
        return kind if not others and kind in self._ids and self._ids[kind].are_names else ""

    def _change(self, part: Part) -> Part | None:
        match part:
            case Act():
                self._born = next((change.species for change in part.changes if not change.who), "")
            case Draw():
                return replace(part, by=tuple(self._in_draw(each) for each in part.by))
            case Operation(operator="==" | "!=", operands=(left, right)) if self._named(left):
                if self._named(left) == self._named(right):
                    return replace(part, operands=(self._as_number(left), self._as_number(right)))
            case Numbered() if part.species in self._ids:
                self.used.setdefault(part.species, part.span)
                return replace(part, number=self._number_of(part))
            case Expr() if (kind := self._kind(part)) in self._ids or _labelled(part):
                self.used.setdefault(kind, part.span)
                return self._value(part, kind)
        return None

    def _in_draw(self, drawer: Expr) -> Expr:
        """An id there only tells the drawers apart."""
        return ir.rewrite(drawer, lambda part: self._change(part) if isinstance(part, Numbered) else None)

    def _as_number(self, expr: Expr) -> Expr:
        """The engine's, for a name."""
        if isinstance(expr, ir.Choice):
            cases = tuple((self._rewrite(test), self._as_number(value)) for test, value in expr.cases)
            return replace(expr, cases=cases, otherwise=self._as_number(expr.otherwise))
        self.used.setdefault(kind := self._kind(expr), expr.span)
        if isinstance(expr, ir.Label):
            return self._find(expr.text, kind, expr.span)
        return replace(expr, of=self._rewrite(expr.of)) if isinstance(expr, Get) else expr

    def _find(self, text: str, kind: str, span: Span) -> Number:
        ids = self._ids[kind]
        if (slot := ids.slot(text)) < 0:
            hint = f"the ids are like {listing(ids.examples)}"
            hint = suggest(text, ids.names[:10_000].to_pylist(), hint) if ids.are_names else hint
            raise ModelError("dangling", span, f"there is no {kind} with the id `{text}`", hint)
        return Number(span, slot + 1)

    def _value(self, expr: Expr, kind: str) -> Expr:
        """The file's id, for the engine's number."""
        span, ids = expr.span, self._ids.get(kind)
        if ids and ids.are_names:
            hint = f'compare it: `id == "{ids.examples[0]}"`. For a table, read the column as an attribute too: '
            message = (
                f"the ids of {kind} are names, so `{span.text if isinstance(expr, ir.Label) else ID}` is no number"
            )
            raise ModelError("type", span, message, hint + '`with name as "id"`')
        if isinstance(expr, ir.Label):
            if not (expr.text.isascii() and expr.text.removeprefix("-").isdigit() and len(expr.text) < 16):
                hint = f'if a file has names for {kind}, say in which column: `with id as "name"`'
                raise ModelError("type", span, f"the ids of {kind} are numbers, and this is a name", hint)
            return Number(span, int(expr.text))
        assert ids
        number = replace(expr, of=self._rewrite(expr.of)) if isinstance(expr, Get) else expr
        counted_on = Operation(span, "+", (number, Number(span, ids.shift)))
        if not ids.listed:
            return counted_on
        listed = self._table(f"{IDS}{kind}", 1, ids.numbers, number)
        return ir.Choice(span, ((Operation(span, "<=", (number, Number(span, ids.listed))), listed),), counted_on)

    def _number_of(self, wanted: Numbered) -> Expr:
        """The engine's number, for the file's id; or 0."""
        kind, span, ids = wanted.species, wanted.number.span, self._ids[wanted.species]
        if ids.are_names:
            if self._named(wanted.number) != kind:
                hint = f'write the name in quotes: `{kind}["{ids.examples[0]}"]`'
                raise ModelError("type", span, f"the ids of {kind} are names, and this is not one", hint)
            return self._as_number(wanted.number)
        if isinstance(own := self._rewrite(wanted.number), Number):
            return self._find(str(own.value), kind, span)
        counted_on = Operation(span, "+", (own, Number(span, -ids.shift)))
        if not ids.listed:
            return counted_on
        if ids.following - (low := ids.least) <= _MAX_RANGE:
            listed: Expr = self._table(f"numbers of {kind}", low, ids.by_number + 1, own)
        elif free_variables(own) or any(ir.find(own, Personal)):
            message = f"the ids of {kind} lie too far apart to be looked up for each individual"
            raise ModelError("too-large", span, message, f"read this column as a reference: declare it `: {kind}`")
        else:
            number = ir.Variable(span, "number ")
            is_it = Operation(span, "==", (self._table(f"{IDS}{kind}", 1, ids.numbers, number), own))
            every = ir.Loop(span, number.name, ir.Range(span, Number(span, 1), Number(span, ids.listed)))
            listed = ir.Fold(span, "sum", Operation(span, "*", (number, is_it)), (every,), ())
        cases = (
            (Operation(span, ">=", (own, Number(span, ids.following))), counted_on),
            (Operation(span, ">=", (own, Number(span, low))), listed),
        )
        return ir.Choice(span, cases, Number(span, 0))

    def _table(self, name: str, low: int, cells: Array, index: Expr) -> ir.Reference:
        span = index.span
        if name not in self.tables:
            axis = Axis(span, "", ir.Range(span, Number(span, low), Number(span, low + len(cells) - 1)))
            self.tables[name] = Definition(span, name, "let", (axis,), Packed(span, cells.astype(np.int64).tobytes()))
        return ir.Reference(span, name, (index,))


def _labelled(part: Part) -> str:
    """The kind, if it is a text that stands for an id."""
    is_id = isinstance(part, ir.Label) and isinstance(part.domain, ir.Named) and part.domain.name.startswith(IDS)
    return part.domain.name.removeprefix(IDS) if is_id else ""  # type: ignore[attr-defined]
