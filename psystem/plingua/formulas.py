"""P-Lingua's expressions and ranges as IR.

pLinguaCore rounds each intermediate fraction to 32 bits, which decides whether 0.29 * 100 is 28 or 29. A formula is
kept as it was written where that changes nothing, and otherwise has `single` around each part.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from psystem.base.arrays import Array, Ints
from psystem.base.errors import Diagnostic, ModelError, Span, listing, suggest, warning
from psystem.compile.expand import expand
from psystem.compile.loose import ZERO
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.dependence import free_variables
from psystem.ir.expr import Expr, Operation
from psystem.ir.operators import whole
from psystem.plingua.variables import Frame, Variables, spell, undefined
from psystem.resolve.expressions import number
from psystem.syntax.tree import Node, items

_FUNCTIONS = ("ceil", "floor", "round", "abs", "sqrt", "exp", "sin", "cos", "log", "max0", "random")
Warn = Callable[[Diagnostic], None]


class Formulas:
    """Without a scope of its own, this reads variables at once; `Cases` leaves them as names."""

    def __init__(self, variables: Variables, frame: Frame, random: Callable[[int, Span], int] | None = None) -> None:
        self._variables, self._frame, self._random = variables, frame, random
        self.scope = Scope()

    def value(self, node: Node) -> int | float:
        """The shortest decimal that stands for what pLinguaCore would keep."""
        values = self._variables.evaluate(_rounded(self.translate(node)), self.scope)
        numbers, fits = whole(values)
        return int(numbers[0]) if fits[0] else float(str(np.float32(values[0]) if 0 < values[0] < 3e38 else values[0]))

    def integers(self, node: Node, what: str) -> Ints:
        return self._variables.integers(_rounded(self.translate(node)), self.scope, what)

    def translate(self, node: Node) -> Expr:
        span, parts = node.span, node.children
        match node.kind:
            case "NUMBER":
                return number(node)
            case "group":
                return self.translate(parts[0])
            case "negative":
                return Operation(span, "neg", (self.translate(parts[1]),))
            case "operation":
                left, right = self.translate(parts[0]), self.translate(parts[2])
                if parts[1].text == "-":
                    return Operation(span, "+", (left, Operation(right.span, "neg", (right,))))
                return Operation(span, parts[1].text, (left, right))
            case "function":
                return self._function(node)
        return self._variable(node, parts[0].text, items(parts[1]))

    def _variable(self, node: Node, name: str, indices: Sequence[Node]) -> Expr:
        at = tuple(int(self.integers(index, "an index")[0]) for index in indices)
        store = self._frame.get((name, len(at))) or self._variables.globals.get((name, len(at)))
        if store is None or at not in store.cells:
            raise undefined(spell(name, at), node.span)
        return ir.Number(node.span, store.cells[at])

    def _function(self, node: Node) -> Expr:
        span, (word, arguments) = node.span, node.children
        name = word.text.lower().removeprefix("@")
        if name not in _FUNCTIONS or len(arguments.children) > 1:
            hint = suggest(name, set(_FUNCTIONS) - {name}, f"those of one value are {listing(_FUNCTIONS)}")
            raise ModelError("undeclared", word.span, f"there is no such function `{word.text}`", hint)
        if name == "random":
            if self._random is None:
                raise ModelError("unsupported", span, "`random` can only be assigned", "give it to a variable first")
            return ir.Number(span, self._random(int(self.integers(arguments.children[0], "a bound")[0]), span))
        operand = self.translate(arguments.children[0])
        if name == "log":
            return Operation(span, "/", tuple(Operation(span, "log", (x,)) for x in (operand, ir.Number(span, 2))))
        return (
            Operation(span, "max", (ir.Number(span, 0), operand))
            if name == "max0"
            else Operation(span, name, (operand,))
        )


def split_ranges(ranges: Node | None) -> tuple[list[Node], list[Node]]:
    """The loops, outermost first, and the `a <> b` among them."""
    loops, exclusions = [], []
    for node in reversed(items(ranges)):
        signs = [sign.text for sign in node.children[1::2]]
        if signs == ["<>"]:
            exclusions.append(node)
        elif len(signs) == 2 and "<>" not in signs and node.children[2].text.isidentifier():
            loops.append(node)
        else:
            raise ModelError("syntax", node.span, "this is not a range", "write `1 <= i <= n`, or `i <> j`")
    return loops, exclusions


class Cases(Formulas):
    """A statement for all values of its ranges at once. `pinned` variables have one value, and no loop."""

    def __init__(self, variables: Variables, frame: Frame, ranges: Node | None, pinned: Mapping[str, int]) -> None:
        super().__init__(variables, frame)
        self._ranges, self._pinned = ranges, pinned
        self._bound: dict[str, Expr] = {}
        self.loops: list[ir.Loop] = []
        self.conditions: list[Expr] = []
        loops, exclusions = split_ranges(ranges)
        for node in loops:
            self._add_loop(*node.children)
        for node in exclusions:
            self._require(Operation(node.span, "!=", tuple(map(self._exact, node.children[::2]))))

    def _add_loop(self, low: Node, above: Node, variable: Node, below: Node, high: Node) -> None:
        span, name = replace(low.span, end=high.span.end), self._variables.loop_name(variable.text)
        if variable.text in self._bound:
            raise ModelError("duplicate", variable.span, f"`{variable.text}` has two ranges", "remove one")
        domain = ir.Range(span, self._bound_of(low, above, 1), self._bound_of(high, below, -1))
        if name in self._pinned:
            self._bound[variable.text] = ir.Number(variable.span, self._pinned[name])
            if free_variables(domain):
                self._require(ir.Member(span, self._bound[variable.text], domain))
            return
        self._bound[variable.text] = ir.Variable(variable.span, name)
        self.loops.append(ir.Loop(span, name, domain))
        self.scope = expand(self._variables, self.scope, self.loops[-1:])[0]

    def _bound_of(self, node: Node, sign: Node, inward: int) -> Expr:
        bound, strict = self._exact(node), sign.text == "<"
        if not whole(self.evaluate(bound))[1].all():
            bound = Operation(node.span, "floor" if (inward > 0) == strict else "ceil", (bound,))
        return Operation(node.span, "+", (bound, ir.Number(node.span, inward))) if strict else bound

    def _require(self, condition: Expr) -> None:
        self.conditions.append(condition)
        self.scope = expand(self._variables, self.scope, (), [condition])[0]

    def _variable(self, node: Node, name: str, indices: Sequence[Node]) -> Expr:
        if not indices and name in self._bound:
            return replace(self._bound[name], span=node.span)
        store = self._frame.get((name, len(indices))) or self._variables.globals.get((name, len(indices)))
        if store is None:
            raise undefined(node.text, node.span)
        if not indices and not store.is_global:
            return ir.Number(node.span, store.cells[()])
        return ir.Reference(node.span, self._variables.name(store), tuple(map(self._exact, indices)))

    def evaluate(self, expr: Expr) -> Array:
        return self._variables.evaluate(expr, self.scope)

    def pin(self, labels: Sequence[Node]) -> Iterator[Cases]:
        """The statement in parts, in each of which these labels have one value."""
        names = sorted(free_variables(tuple(self.translate(label) for label in labels if label.kind != "WORD")))
        if not names:
            yield self
            return
        for values in np.unique(np.column_stack([self.scope.variables[name] for name in names]), axis=0).tolist():
            yield Cases(self._variables, self._frame, self._ranges, dict(zip(names, values, strict=True)))

    def index(self, node: Node) -> tuple[Expr, Ints]:
        expr = self._exact(node)
        return expr, self._variables.integers(expr, self.scope, "an index")

    def count(self, node: Node, warn: Warn) -> Expr:
        plain = self.translate(node)
        kept = self.evaluate(_rounded(plain))
        if not (fits := whole(kept)[1] | (np.abs(kept) > 2**53)).all():
            row = int(fits.argmin())
            message = (
                f"the count {kept[row]:.7g}{self.scope.describe(row)} is cut to {int(kept[row])}, as in pLinguaCore"
            )
            warn(warning("fraction-cut", node.span, message, "say how to round it, with `@floor` or `@ceil`"))
        cut = [self.evaluate(Operation(node.span, "floor", (each,))) for each in (plain, _rounded(plain))]
        alike = np.array_equal(cut[0], cut[1])
        chosen = plain if alike else _rounded(plain)
        return chosen if whole(self.evaluate(chosen))[1].all() else Operation(node.span, "floor", (chosen,))

    def probability(self, node: Node) -> Expr:
        def alike(plain: Array, kept: Array) -> bool:
            same_kind = ((np.abs(plain) <= ZERO) == (kept == 0)) & ((np.abs(plain - 1) <= ZERO) == (kept == 1))
            return bool(same_kind.all() and np.allclose(plain, kept, rtol=0, atol=1e-6))

        return self._exact(node, alike)

    def _exact(self, node: Node, alike: Callable[[Array, Array], bool] = np.array_equal) -> Expr:
        plain = self.translate(node)
        if isinstance(plain, ir.Variable) or alike(self.evaluate(plain), self.evaluate(_rounded(plain))):
            return plain
        return _rounded(plain)


def _rounded(expr: Expr) -> Expr:
    """The expression in pLinguaCore's arithmetic, whose remainder also has the sign of its left side."""
    span = expr.span
    if isinstance(expr, ir.Variable) or (isinstance(expr, ir.Number) and isinstance(expr.value, int)):
        return expr
    if isinstance(expr, Operation):
        operands = tuple(map(_rounded, expr.operands))
        expr = replace(expr, operands=operands)
        if expr.operator in ("neg", "log", "floor", "ceil", "round"):
            return expr
        if expr.operator == "%":
            size = Operation(span, "%", tuple(Operation(span, "abs", (operand,)) for operand in operands))
            negative = Operation(span, "<", (operands[0], ir.Number(span, 0)))
            expr = ir.Choice(span, ((negative, Operation(span, "neg", (size,))),), size)
    return Operation(span, "single", (expr,))
