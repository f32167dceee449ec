"""Resolves the distribution of a `draw`."""

from __future__ import annotations

from psystem.base.errors import ModelError, listing, suggest
from psystem.base.timeline import DATED_UNITS, PARTS_PER_UNIT
from psystem.ir.distributions import DISTRIBUTIONS
from psystem.ir.expr import Expr
from psystem.ir.model import Drawn
from psystem.resolve.expressions import expression
from psystem.resolve.names import Context, Names
from psystem.syntax.tree import Node, items


def distribution(node: Node, context: Context) -> Drawn:
    word, given, *rest = node.children
    clauses = {clause.kind: clause for clause in rest if clause}
    if (name := word.text.lower()) not in DISTRIBUTIONS:
        hint = suggest(name, DISTRIBUTIONS, f"the distributions are {listing(DISTRIBUTIONS, 20)}")
        raise ModelError("undeclared", word.span, f"there is no distribution `{word.text}`", hint)
    form, values = form_and_values(node, name, given, context)
    every = _period(clauses["anew"].children[0], context.names) if "anew" in clauses else None
    return Drawn(node.span, name, form, values, every, "locally" in clauses)


def form_and_values(node: Node, name: str, given: Node | None, context: Context) -> tuple[int, tuple[Expr, ...]]:
    """In which of its forms a distribution is written, and the parameters in the order of that."""
    forms = DISTRIBUTIONS[name].forms
    plain = [item for item in items(given) if item.kind != "assignment"]
    named = {
        item.children[0].text: item.children[2]
        for item in items(given)
        if item.kind == "assignment" and item.children[1].text == "="
    }
    for number, form in enumerate(forms):
        fits = len(items(given)) == len(form.names) and set(form.names[len(plain) :]) == set(named)
        if (
            fits
            and list(items(given)[: len(plain)]) == plain
            and form.names[: len(plain)] == forms[0].names[: len(plain)]
        ):
            written = *plain, *map(named.__getitem__, form.names[len(plain) :])
            return number, tuple(expression(each, context) for each in written)
    ways = [f"`{name}({', '.join(forms[0].names)})`"]
    ways += [f"`{name}({', '.join(f'{each} = ...' for each in form.names)})`" for form in forms[1:]]
    raise ModelError("misuse", node.span, f"`{name}` is given the wrong values", f"write {' or '.join(ways)}")


def _period(word: Node, names: Names) -> str:
    """The model's unit, or a longer one."""
    asked, unit = word.text.removesuffix("s"), names.time_unit
    if asked == unit or (asked, unit) in PARTS_PER_UNIT:
        return asked
    if {asked, unit} <= set(DATED_UNITS) and DATED_UNITS.index(asked) > DATED_UNITS.index(unit):
        if not names.start:
            message = f"this model counts {unit}s, and without dates it cannot tell where a {asked} ends"
            raise ModelError("bad-date", word.span, message, "give it a `start`")
        return asked
    message = f"this model counts time in {unit}s, and cannot draw anew every {asked}"
    raise ModelError("misuse", word.span, message, f"write `every {unit}`, or declare `{asked} = 1 step`")
