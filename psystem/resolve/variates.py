"""Resolves the random draws of individuals."""

from __future__ import annotations

import math
from collections.abc import Sequence

from psystem.base.errors import ModelError, Span, counted
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.distributions import DISTRIBUTIONS
from psystem.ir.expr import Expr, Operation
from psystem.ir.traced import Traced, operation
from psystem.resolve.draws import form_and_values
from psystem.resolve.expressions import DRAWS, expression, loops
from psystem.resolve.names import Context
from psystem.syntax.tree import Node, items


def new_draw(span: Span, context: Context) -> own.Draw:
    assert context.view
    variables = (ir.Variable(span, name) for name in context.variables)
    return own.Draw(span, context.view.fresh(), (*context.view.drawers, *variables))


def member(node: Node, context: Context) -> Expr:
    """`pick(weight[k] for k in index)`"""
    _, weight, clauses, where = node.children
    (loop, *more), inner = loops(clauses.children, context, {})
    if more or where:
        raise ModelError("misuse", node.span, "`pick` takes one `for`", "write `pick(weight[k] for k in index)`")
    return own.Pick(node.span, loop, expression(weight, inner), new_draw(node.span, context))


def drawn(call: Node, context: Context) -> Expr | None:
    """None unless it calls `chance` or a distribution."""
    word, given, by = call.children
    name = word.text.lower()
    if word.text not in DRAWS and name not in DISTRIBUTIONS:
        return None
    if by:
        raise ModelError("misuse", by.span, "only `fired` takes `by`", "remove it")
    if word.text == "chance" or (word.text in DRAWS and all(item.kind != "assignment" for item in items(given))):
        return _from_uniform(call, context)
    form, values = form_and_values(call, name, given, context)
    return _variate(name, form, values, new_draw(call.span, context))


def _from_uniform(call: Node, context: Context) -> Expr:
    """The draws that are a short formula of uniform ones. An odd parameter gets a warning, and is used."""
    span, name = call.span, call.children[0].text
    given = [expression(argument, context) for argument in items(call.children[1])]
    if len(given) != DRAWS[name]:
        hint = "write chance(p), uniform(a, b), normal(mean, sd), exponential(mean)"
        raise ModelError("misuse", span, f"`{name}` is given {counted(len(given), 'value')}", hint)

    def do(operator: str, *operands: Expr | float) -> Expr:
        return operation(span, operator, *operands)

    u = new_draw(span, context)
    if name == "chance":
        return do("<", u, own.Bounded(given[0].span, given[0], "the probability of `chance`", 1))
    if name == "uniform":
        return do("+", given[0], do("*", do("+", given[1], do("neg", given[0])), u))
    if name == "exponential":
        return do("*", do("neg", own.Bounded(given[0].span, given[0], "the mean of `exponential`")), do("log", u))
    angle = do("*", 2 * math.pi, new_draw(span, context))  # Box and Muller's method
    deviation = own.Bounded(given[1].span, given[1], "the standard deviation of `normal`")
    return do("+", given[0], do("*", deviation, do("sqrt", do("*", -2, do("log", u))), do("cos", angle)))


def _variate(name: str, number: int, given: Sequence[Expr], draw: own.Draw) -> Expr:
    """The limits are tested before anything is drawn."""
    span, form = draw.span, DISTRIBUTIONS[name].forms[number]
    traced = [Traced(span, each) for each in given]
    finite = [operation(span, "<", operation(span, "abs", each), math.inf) for each in given]
    limits = [(Operation(span, "and", tuple(finite)) if finite[1:] else finite[0], "each is a finite number")]
    limits += [(Traced.of(test(*traced)), wording) for test, wording in form.limits]

    def guarded(value: Expr) -> Expr:
        for test, wording in reversed(limits):
            message = f"there is no {name} distribution with this {' and '.join(form.names)}"
            value = own.Required(span, value, test, "bad-draw", message, f"see that {wording}")
        return value

    first, *rest = map(Traced.of, form.standard(*traced))
    if number and form.names == ("mean", "sd"):
        is_fixed = operation(span, "==", guarded(given[1]), 0)
        return ir.Choice(span, ((is_fixed, given[0]),), own.Variate(span, name, (first, *rest), draw))
    return own.Variate(span, name, (guarded(first), *rest), draw)


def arrivals(rate: Expr, length: Expr, context: Context) -> Expr:
    """How many arrive at this rate in this length of time."""
    span = rate.span
    mean = operation(span, "*", rate, length)
    test = operation(span, "and", operation(span, ">=", rate, 0), operation(span, "<", mean, 2**53))
    checked = own.Required(span, mean, test, "bad-rate", "this rate is not possible", "it is finite, and not negative")
    return own.Variate(span, "poisson", (checked,), new_draw(span, context))
