"""Resolves what is asked of a set of individuals: a count, a sum, an extreme, or one of its members."""

from __future__ import annotations

from dataclasses import dataclass, replace

from psystem.base.errors import ModelError, Span
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import free_variables
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import Selector, Survey, Who
from psystem.ir.model import Axis, Definition
from psystem.resolve import space
from psystem.resolve.expressions import expression, is_word
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context, View, declare_once
from psystem.resolve.variates import new_draw
from psystem.syntax.tree import Node, items

_OF_A_FORMULA = ("sum", "mean", "min", "max", "best", "pick")
_OF_A_SET = ("count", "nearest", "pick")


@dataclass(frozen=True)
class Group:
    """A set as it is written. The fields after `name` are called as the grammar calls them."""

    span: Span
    name: Node
    items: Node | None = None
    other: Node | None = None
    alias: Node | None = None
    reach: Node | None = None
    via: Node | None = None
    limit: Node | None = None
    order: Node | None = None
    where: Node | None = None

    @classmethod
    def of(cls, node: Node) -> Group:
        parts, seen = dict[str, Node](), dict[str, Span]()
        for part in filter(None, node.children):
            declare_once(seen, part.kind, part.span, "this clause")
            parts[part.kind.lower()] = part
        group = cls(node.span, **parts)
        if group.order and not group.limit:
            hint = "say how many are kept: `at most 5 highest x first`; for one, write `best(x for ...)`"
            raise ModelError("misuse", group.order.span, "`highest` needs `at most` here", hint)
        if group.via and group.reach:
            raise space.both_ways(group.via)
        return group


def aggregate(
    node: Node, function: str, body: Node | None, group: Group, individuals: Individuals, context: Context
) -> Expr:
    span = node.span
    if function not in (_OF_A_FORMULA if body else _OF_A_SET) or not (context.view or context.counting):
        hint = "they have count(A(...)), pick(A(...)), nearest(A() within r), and sum, mean, min, max, best and pick"
        raise ModelError(
            "misuse", span, "individuals cannot be surveyed like this here", f"{hint} as in sum(x for A(...))"
        )
    if function == "nearest" and not group.reach:
        raise ModelError("misuse", span, "`nearest` needs a limit", f"write `nearest({group.name.text}() within r)`")
    asker = replace(context, view=context.view or View(f"observable {node.text}"))
    among, inner = _selector(group, individuals, asker, is_global=context.view is None)
    one = ir.Number(span, 1)

    def survey(operator: str, body: Expr, draw: own.Draw | None = None) -> Expr:
        found = Survey(span, operator, body, among, draw)  # type: ignore[arg-type]
        is_of_all = context.counting and not (group.reach or own.whom(found) or found.chooses)
        return found if context.view and not is_of_all else _global(found, individuals, context)

    if function == "nearest":
        return survey("least", own.Distance(span, among.who))
    if body is None:
        return survey("pick", one, new_draw(span, asker)) if function == "pick" else survey("sum", one)
    value = expression(body, inner)
    if function == "pick":
        weight, zero = own.Bounded(value.span, value, "the weight of `pick`"), ir.Number(span, 0)
        if among.limit:  # those of no weight count towards it
            return survey("pick", Operation(span, "max", (weight, zero)), new_draw(span, asker))
        among = replace(among, conditions=(*among.conditions, Operation(span, ">", (weight, zero))))
    if function == "mean":
        return Operation(span, "/", (survey("sum", value), survey("sum", one)))
    return survey(function, value, new_draw(span, asker) if function in ("pick", "best") else None)


def _selector(group: Group, individuals: Individuals, asker: Context, *, is_global: bool) -> tuple[Selector, Context]:
    """And the context in which bare names are attributes of a member."""
    view = asker.view
    assert view
    who = Who(group.name.span, view.fresh(), individuals.named(group.name).name)
    via = individuals.link(group.via, view.fresh(), view.me, who) if group.via else None
    among = Selector(group.span, who, (), beside=view.here(group.span), via=via)
    aliases, centre = dict(view.aliases), view.centre
    if is_global and not (asker.is_known("self") or is_word("self", asker)):
        aliases["self"] = who
    if group.alias:
        aliases[group.alias.children[0].text] = who
    if via and group.via and (name := group.via.children[2]):
        if aliases.get(name.text) == who:
            raise ModelError("duplicate", name.span, f"the name `{name.text}` appears twice", "rename one of them")
        aliases[name.text] = via.link
    if group.reach:
        centre = space.centre(group.reach, who, individuals, asker)
        aliases["distance"] = own.Distance(group.span, who)
    # Those near are in the environment from which the search starts, and those of a global aggregate in its own.
    local = who if is_global or (group.reach and not among.beside) else view.local
    drawers = (*view.drawers, who, *([via.link] if via else []))
    inner = individuals.about(who, asker, aliases=aliases, drawers=drawers, local=local, centre=centre)
    conditions = [*_without_the_asker(group, who, view.me), *individuals.conditions(group.items, who, inner)]
    if via and group.via:
        conditions += individuals.conditions(group.via.children[1], via.link, individuals.about(via.link, inner))
    if group.reach:
        among = replace(among, centre=centre, radius=expression(group.reach.children[0], asker))
    among = replace(among, conditions=(*conditions, *(expression(test, inner) for test in items(group.where))))
    if group.limit:
        limit = expression(group.limit.children[0], asker)
        priority = expression(group.order.children[0], inner) if group.order else None
        among = replace(among, limit=limit, priority=priority, draw=new_draw(group.limit.span, asker))
    return among, inner


def _without_the_asker(group: Group, who: Who, me: Who | None) -> list[Expr]:
    is_alike = me is not None and me.species == who.species
    if group.other and not is_alike:
        asks = f"the one who asks is a {me.species}" if me else "no individual asks here"
        hint = "remove it; to leave out some other, name the member with `as b`, and write `where b != ...`"
        raise ModelError("misuse", group.other.span, f"`other` leaves out no {who.species}: {asks}", hint)
    clause = group.other or (group.reach if group.reach and not group.reach.children[1] else None)
    return [Operation(clause.span, "!=", (who, me))] if clause and me and is_alike else []


def _global(survey: Survey, individuals: Individuals, context: Context) -> Expr:
    names = sorted(free_variables(survey))
    by = tuple(ir.Loop(survey.span, name, context.variables[name]) for name in names)
    checked = individuals.sorts.checked(survey, individuals.sorts.of(survey))
    if not isinstance(checked, Survey) or checked.chooses:
        hint = "use `min` or `max`"
        raise ModelError("type", survey.span, "this is an individual, and a number is needed here", hint)
    return own.Census(survey.span, checked, by, tuple(ir.Variable(survey.span, name) for name in names))


def counts_as_lets(rate: ir.Item, individuals: Individuals) -> ir.Item:
    """Each count in a rate becomes one of `individuals.counts`, which a rule reads like any other let."""

    def as_let(part: ir.Part) -> Expr | None:
        axes: tuple[Axis, ...] = ()
        if isinstance(part, ir.Count) and isinstance(part.what, ir.Objects):
            key, indices = part.what.families[0][0], part.indices
            family = next(each for named in individuals.names.families.values() for each in named if each.key == key)
            axes = tuple(Axis(part.span, f"index {at + 1}", family.axes[at]) for at in part.what.kept)
            body: Expr = replace(part, indices=tuple(ir.Variable(part.span, axis.variable) for axis in axes))
        elif isinstance(part, own.Census):
            body, indices = part, part.variables
            axes = tuple(Axis(loop.span, loop.variable, loop.domain) for loop in part.by)
        elif isinstance(part, ir.Elsewhere) and own.whom(part.place):
            raise ModelError(
                "misuse",
                part.place.span,
                "an individual cannot choose this environment",
                "write `let x[p in INDEX] = (...)_p`, and read `x[...]` here",
            )
        else:
            return None
        name = f"count {len(individuals.counts) + 1} of a rate"
        individuals.counts[name] = Definition(part.span, name, "let", axes, body)
        return ir.Reference(part.span, name, ir.rewrite(indices, as_let))

    return ir.rewrite(rate, as_let)
