"""Resolves expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from psystem.base.arrays import MAX_COUNT
from psystem.base.errors import ModelError, Span, counted, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.distributions import DISTRIBUTIONS
from psystem.ir.expr import Domain, Expr
from psystem.ir.individuals import ID, Get, Pick
from psystem.ir.model import ENVIRONMENT, ids_of
from psystem.ir.operators import functions
from psystem.resolve import over_time, times
from psystem.resolve.names import LET, Context, check_arity, membrane_label
from psystem.syntax.tree import Node, items

_OWN_FORMS = {"total": 1, "at_start": 1, "change": 1, "sum": 1, "fired": 2, "earlier": 2}  # and the values of each
_OF_OBSERVABLES = ("total", "at_start", "change", "earlier", "fired")
DRAWS = {"chance": 1, "uniform": 2, "normal": 2, "exponential": 1}  # and how many values each takes
_OF_INDIVIDUALS = (*DRAWS, "pick", "count", "nearest", "best", "item", "offset", "distance", *DISTRIBUTIONS)
MAX_BACK = 1000


def expression(node: Node, context: Context, expected: Domain | None = None) -> Expr:
    """`expected` is the index in which a label written here is looked up."""
    span, parts = node.span, node.children
    if context.metrics is not None and (of_metric := over_time.of_metric(node, context, expression)):
        return of_metric
    if context.names.individuals and (found := context.names.individuals.expression(node, context)):
        return found
    if node.kind in ("date", "sum") and (date := times.date(node, context.names)):
        return date
    match node.kind:
        case "assignment" if parts[1].text == "=" and not context.view:
            raise ModelError("misuse", parts[1].span, "nothing can be assigned here", "a comparison is written `==`")
        case "field" if parts[0].kind == "lookup" and context.counting:
            kind, which = (each.text for each in parts[0].children)
            hint = (
                f"write `sum({parts[1].text[1:]} for {kind}(id = {which}))`, or `{kind}(id = {which}, ...)` for a test"
            )
            raise ModelError("misuse", span, "outside their rules, individuals are read through a count or a sum", hint)
        case "field" | "survey" | "search" | "assignment" | "either":
            raise ModelError("misuse", span, "this has a meaning only for individuals", "see docs/individuals.md")
        case "number":
            return number(node)
        case "string" if member := times.named_part(node, expected):
            return member
        case "string":
            if expected is None:
                hint = "a label stands where an index is expected, or is compared with a variable"
                raise ModelError("misuse", span, "a number is needed here, not a text", hint)
            return ir.Label(span, node.unquoted, expected)
        case "name":
            return _name(node, context)
        case "brackets":
            return expression(parts[0], context, expected)
        case "lookup":
            return _reference(span, parts[0], parts[1].children, context)
        case "choice":
            case = expression(parts[1], context), expression(parts[0], context, expected)
            return ir.Choice(span, (case,), expression(parts[2], context, expected or index_of(case[1], context)))
        case "disjunction" | "conjunction" | "negation_of" | "power":
            operator = {"disjunction": "or", "conjunction": "and", "negation_of": "not", "power": "^"}[node.kind]
            return ir.Operation(span, operator, tuple(expression(part, context) for part in parts))
        case "negative":
            return ir.Operation(span, "neg", (expression(parts[1], context),))
        case "comparison":
            return _comparison(node, context)
        case "membership" if parts[1].kind in ("either", "string") or (
            context.view and is_word(parts[1].text, context)
        ):
            value, choices = expression(parts[0], context), parts[1].children or parts[1:]
            members = (expression(each, context, index_of(value, context)) for each in choices)
            return one_of(span, value, [times.beside(value, each, context.names) for each in members])
        case "membership":
            among = domain(parts[1], context)
            return times.membership(span, expression(parts[0], context, among), among, context.names)
        case "sum":
            return _sum(node, context)
        case "product":
            return _product(node, context)
        case "call":
            return _call(node, context)
        case "fold":
            return _fold(node, context)
        case "calendar":
            return _calendar(node, context, expected)
        case "listed":
            hint = "a decimal is written with a point, and a calendar as `1 then 2 from day 30`"
            raise ModelError("misuse", span, "one number is needed here, but a comma makes this a list", hint)
    return _counting(node, context)


def domain(node: Node, context: Context) -> Domain:
    if node.kind == "range":
        low, high = (expression(part, context) for part in node.children)
        return ir.Range(node.span, low, high)
    if node.text not in context.names.indices:
        hint = suggest(node.text, context.names.indices, "write the name of an index, or a range such as `1..9`")
        raise ModelError("undeclared", node.span, f"there is no index `{node.text}`", hint)
    return ir.Named(node.span, node.text)


def loops(nodes: Sequence[Node], context: Context, implied: dict[str, Domain]) -> tuple[tuple[ir.Loop, ...], Context]:
    """`for` clauses, and the context inside them. `implied` has the domains of those that may leave out `in`."""
    resolved = []
    for node in nodes:
        name, members = node.children
        if members is None and name.text not in implied:
            raise ModelError("misuse", node.span, f"`{name.text}` has no range", f"write `for {name.text} in 1..n`")
        resolved.append(ir.Loop(node.span, name.text, domain(members, context) if members else implied[name.text]))
        context = context.binding(resolved[-1])
    return tuple(resolved), context


def number(node: Node) -> ir.Number:
    value = float(node.text)
    if math.isinf(value):
        raise ModelError("overflow", node.span, "this number is too large", "write `inf` for no limit")
    if value.is_integer() and 0 < value < 2 * MAX_COUNT and int(Decimal(node.text)) <= MAX_COUNT:
        return ir.Number(node.span, round(Decimal(node.text)))
    return ir.Number(node.span, value or 0)


def _name(node: Node, context: Context) -> Expr:
    name, names = node.text, context.names
    if name in context.variables:
        return ir.Variable(node.span, name)
    if name in ("here", context.here):
        return ir.Here(node.span)
    if name == "inf":
        return ir.Number(node.span, math.inf)
    if of_time := times.name(node, context):
        return of_time
    if name in names.families and (context.names_objects or name not in names.values):
        return _counting(node, context)
    if name == "pi" and name not in (*names.values, *names.indices):
        return ir.Number(node.span, math.pi)
    return _reference(node.span, node, (), context)


def _reference(span: Span, name: Node, indices: Sequence[Node], context: Context) -> Expr:
    names = context.names
    if name.text in names.indices:
        hint = f"use a variable that goes through it, as in `i in {name.text}`"
        raise ModelError("misuse", name.span, f"`{name.text}` is an index, not a number", hint)
    if name.text in names.families and name.text not in names.values:
        raise ModelError("misuse", span, f"`{name.text}` is an object", "an object's indices stand in braces: `X{1}`")
    if name.text not in names.values:
        known = [*names.values, *context.variables, *(names.families if context.counting else context.metrics or ())]
        hint = suggest(name.text, known, f"declare it: `{'table' if indices else 'param'} {name.text} ...`")
        raise ModelError("undeclared", name.span, f"`{name.text}` is not declared", hint)
    axes = names.values[name.text]
    declaration = f"{name.text}[{', '.join(axis.span.text for axis in axes)}]" if axes else name.text
    check_arity(name, len(axes), len(indices), declaration)
    resolved = (expression(index, context, axis.domain) for index, axis in zip(indices, axes, strict=True))
    is_let = name.text + LET in names.values and context.metrics is None
    return ir.Reference(span, name.text + LET * is_let, tuple(resolved))


def is_word(text: str, context: Context) -> bool:
    """Whether a name is a value of some state."""
    species = context.names.individuals.species.values() if context.names.individuals else ()
    return any(text in attribute.words for each in species for attribute in each.attributes.values())


def one_of(span: Span, value: Expr, choices: Sequence[Expr]) -> Expr:
    tests = tuple(ir.Operation(span, "==", (value, choice)) for choice in choices)
    return tests[0] if len(tests) == 1 else ir.Operation(span, "or", tests)


def index_of(expr: Expr, context: Context) -> Domain | None:
    """The index of which a formula's value is a member, if that is known."""
    names = context.names
    for result in ir.results(expr):
        match result:
            case ir.Here():
                return ir.Environments(result.span)
            case ir.Variable():
                return context.variables.get(result.name)
            case ir.DatePart() | ir.StepTime():
                return times.index_of(result)
            case ir.Reference() if result.name in names.sorts:
                return names.sorts[result.name]
            case Get() if result.name == ID:
                return ids_of(result.species, result.span)
            case Get() if names.individuals:
                return names.individuals.species[result.species].attributes[result.name].domain
            case ir.Label():
                return result.domain
            case Pick():
                return result.loop.domain
    return None


def _comparison(node: Node, context: Context) -> Expr:
    """A label is looked up in the index of the other side. In a chain, a draw in the middle is one draw."""
    sides: dict[int, Expr] = {}
    pairs = []
    for at in range(1, len(node.children), 2):
        first, second = (at + 1, at - 1) if node.children[at - 1].kind == "string" else (at - 1, at + 1)
        if first not in sides:
            sides[first] = expression(node.children[first], context)
        if second not in sides:
            sides[second] = expression(node.children[second], context, index_of(sides[first], context))
        left, right = sides[at - 1], sides[at + 1]
        compared = times.beside(right, left, context.names), times.beside(left, right, context.names)
        pairs.append(ir.Operation(node.span, node.children[at].text, compared))
    return pairs[0] if len(pairs) == 1 else ir.Operation(node.span, "and", tuple(pairs))


def _sum(node: Node, context: Context) -> Expr:
    terms: list[Expr] = []
    families: list[tuple[str, int | None]] = []  # a long sum of whole families is counted in one pass
    for sign, part in zip(("+", *(s.text for s in node.children[1::2])), node.children[::2], strict=True):
        term = expression(part, context)
        if sign == "-":
            terms.append(ir.Operation(term.span, "neg", (term,)))
        elif isinstance(term, ir.Count) and isinstance(term.what, ir.Objects) and not term.indices:
            families += term.what.families
        else:
            terms.append(term)
    if families:
        terms.append(ir.Count(node.span, ir.Objects(tuple(families))))
    return terms[0] if len(terms) == 1 else ir.Operation(node.span, "+", times.difference(terms, context.names))


def _product(node: Node, context: Context) -> Expr:
    if len(node.children) > 200:
        raise ModelError("too-large", node.span, "this product has over 100 factors", "name a part with `let`")
    result = expression(node.children[0], context)
    for operator, part in zip(node.children[1::2], node.children[2::2], strict=True):
        span = replace(node.span, end=part.span.end)
        result = ir.Operation(span, operator.text, (result, expression(part, context)))
    return result


def _calendar(node: Node, context: Context, expected: Domain | None) -> Expr:
    cases = []
    for change in node.children[1:]:
        value, unit, written = change.children
        moment = times.change(unit, written, context.names) or expression(written, context)
        begun = ir.Operation(change.span, ">=", (ir.Clock(change.span), times.as_time(moment, context.names)))
        cases.append((begun, expression(value, context, expected)))
    return ir.Calendar(node.span, tuple(reversed(cases)), expression(node.children[0], context, expected))


def _call(node: Node, context: Context) -> Expr:
    name, arguments, by = node.children
    span, function = node.span, name.text
    takes = {name: each.operands for name, each in functions().items()} | _OWN_FORMS
    if function not in takes:
        known: Sequence[str] = list(dict.fromkeys((*takes, *(_OF_INDIVIDUALS if context.view else ()))))
        if context.metrics is not None:
            known = [*takes, *over_time.functions(context.names.time_unit)]
            known = [each for each in dict.fromkeys(known) if each not in _OF_OBSERVABLES]
        hint = suggest(function, known, f"the functions are {listing(known, 50)}")
        hint = "the natural logarithm is `log`" if function == "ln" else hint
        if function in (*DRAWS, *DISTRIBUTIONS):
            hint = f"a random parameter is declared by itself: `draw NAME ~ {node.text}`"
            hint = "only the rules of individuals have it; write `@ p`" if function == "chance" else hint
            if context.names.individuals and context.names.individuals.species and not context.view:
                shared = "" if function == "chance" else f"for one value, declare `draw NAME ~ {node.text}`; "
                hint = f"{shared}for a draw of each individual, write it in a rule, or `let KIND.name = {node.text}`"
                raise ModelError("undeclared", name.span, f"`{function}` cannot be drawn here", hint)
        if function in context.names.values:
            hint = f"a table's indices stand in square brackets: `{function}[i]`"
        if over_time.is_function(function) and function not in known and not (context.view and function == "mean"):
            hint = f"it belongs in a metric: `metric name = {node.text}`"
        raise ModelError("undeclared", name.span, f"there is no function `{function}`", hint)
    if function in ("fired", "at_start", "change", "earlier"):
        _check_observing(node, context)
    if function == "fired":
        return _fired(node, context)
    if by:
        raise ModelError("misuse", by.span, "only `fired` takes `by`", "remove it")
    if function == "sum":
        raise ModelError("misuse", span, "`sum` needs a `for`", "write `sum(x[i] for i in 1..n)`, or use `+`")
    operands = tuple(expression(argument, context) for argument in items(arguments))
    if function == "atan2" and len(operands) != 2:
        raise ModelError("misuse", span, f"`atan2` is given {counted(len(operands), 'value')}", "write `atan2(y, x)`")
    if not operands or (len(operands) == 1) != (takes[function] == 1):
        wanted = "one value" if takes[function] == 1 else "two or more values, or a `for`"
        message = f"`{function}` is given {counted(len(operands), 'value')}"
        raise ModelError("misuse", span, message, f"it takes {wanted}")
    if function == "total":
        return ir.Total(span, operands[0])
    if function in ("at_start", "change", "earlier"):
        return _past(span, function, operands)
    return ir.Operation(span, function, operands)


def _past(span: Span, function: str, operands: Sequence[Expr]) -> Expr:
    if any(isinstance(part, ir.Past) for part in ir.walk(tuple(operands))):
        hint = "declare the inner one as an observable, and use its name here"
        raise ModelError("misuse", span, "`at_start`, `change` and `earlier` cannot stand inside each other", hint)
    match function, operands:
        case "at_start", [body]:
            return ir.Past(span, None, body)
        case "change", [body]:
            return ir.Operation(span, "+", (body, ir.Operation(span, "neg", (ir.Past(span, 1, body),))))
        case _, [body, ir.Number(value=int(back))] if 0 <= back <= MAX_BACK:
            return ir.Past(span, back, body)
    message = f"`earlier` looks back by a number from 0 to {MAX_BACK}, written out: not by a parameter or a formula"
    raise ModelError("misuse", span, message, "write `earlier(x, 7)`, or choose: `earlier(x, 7) if lag == 7 else x`")


def _fold(node: Node, context: Context) -> Expr:
    name, body, clauses, where = node.children
    if name.text not in ("sum", "min", "max"):
        raise ModelError("misuse", name.span, f"`{name.text}` takes no `for`", "`sum`, `min` and `max` do")
    resolved, inner = loops(clauses.children, context, {})
    conditions = tuple(expression(condition, inner) for condition in items(where))
    return ir.Fold(node.span, name.text, expression(body, inner), resolved, conditions)


def _check_observing(node: Node, context: Context) -> None:
    if not context.observing:
        hint = f"declare `observe NAME = {node.text}`, and use that name here"
        raise ModelError("misuse", node.span, "only an observable can look back, or count firings", hint)


def _counting(node: Node, context: Context) -> Expr:
    if node.kind == "in_environment" and (place := node.children[1]).text not in ("here", context.here):
        inner = replace(context, region=ENVIRONMENT, names_objects=context.counting, here="here")
        target = expression(place, context, ir.Environments(place.span))
        return ir.Elsewhere(node.span, expression(node.children[0], inner), target)
    if not context.counting:
        hint = f"declare `observe NAME = {node.text}`, and use that name here"
        raise ModelError("misuse", node.span, "objects can be counted only in an observable, a rate or a `let`", hint)
    context = context.with_counts()
    if node.kind == "in_membrane":
        body, close = node.children
        if "^" in close.text:
            hint = f"write `]_{membrane_label(close)}`"
            raise ModelError("misuse", close.span, "objects are counted whatever the charge", hint)
        return expression(body, replace(context, region=context.names.region(close)))
    if node.kind == "in_environment":
        return expression(node.children[0], replace(context, region=ENVIRONMENT))
    if node.kind != "pattern":
        return ir.Count(node.span, ir.Objects(tuple((each.key, context.region) for each in context.names.named(node))))
    indices = node.children[1].children
    family = context.names.family(node.children[0], len(indices))
    kept = {at: expression(i, context, family.axes[at]) for at, i in enumerate(indices) if i.text != "_"}
    return ir.Count(node.span, ir.Objects(((family.key, context.region),), tuple(kept)), tuple(kept.values()))


def _fired(node: Node, context: Context) -> Expr:
    _, labels, by = node.children
    rules = context.names.rules
    for label in items(labels) or [node]:
        if label.text not in rules:
            hint = suggest(label.text, rules, "`fired` takes the labels of rules")
            raise ModelError("undeclared", label.span, f"there is no rule `{label.text}`", hint)
        for name in items(by):
            if name.text not in rules[label.text] or name.text not in context.variables:
                message = f"`{name.text}` must be a variable both of this observable and of rule {label.text}"
                raise ModelError("misuse", name.span, message, f"{label.text} has {listing(sorted(rules[label.text]))}")
    split = tuple(ir.Loop(name.span, name.text, context.variables[name.text]) for name in items(by))
    firings = ir.Firings(tuple(label.text for label in labels.children), split)
    return ir.Count(node.span, firings, tuple(ir.Variable(loop.span, loop.variable) for loop in split))
