"""Resolves the rules of individuals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from psystem.base.errors import ModelError, suggest
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import COPY, ID, Act, Change, Get, Who
from psystem.ir.model import Term
from psystem.resolve import changes, variates
from psystem.resolve.aggregates import counts_as_lets
from psystem.resolve.expressions import expression
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context, View
from psystem.resolve.patterns import Left, left_side
from psystem.resolve.phases import rules_in_phases
from psystem.resolve.rules import plain_terms
from psystem.resolve.times import steps_in
from psystem.syntax.tree import Node, items


@dataclass(frozen=True)
class Written:
    """The parts of a rule, in the order of the grammar."""

    subject: Node | None = None
    relation: Node | None = None
    objects: Node | None = None
    effects: Node | None = None
    chance: Node | None = None
    every: Node | None = None
    limit: Node | None = None
    order: Node | None = None
    where: Node | None = None


def in_phases(statements: Sequence[Node], individuals: Individuals) -> Iterator[Act]:
    for node, phase in rules_in_phases(statements):
        label, *parts = node.children
        if node.kind == "arrival":
            if phase.in_turn:
                message = f"phase {phase.name} is in turn, and this rule has no subject whose turn it could be"
                raise ModelError("misuse", node.span, message, "put it in a phase that is not in turn")
            parts = [None, None, *parts[:5], None, parts[5]]
        act = Act(node.span, label.text, phase.order, phase_name=phase.name, in_turn=phase.in_turn)
        yield rule(act, Written(*parts), individuals)


def context_of(act: Act, individuals: Individuals) -> Context:
    """Before any individual is bound."""
    variables = {loop.variable: loop.domain for loop in act.loops}
    return Context(individuals.names, variables, view=View(act.label, drawers=(own.Serial(act.span),)))


def rule(act: Act, written: Written, individuals: Individuals) -> Act:
    """`act` has the rule's label and phase."""
    left = Left(act, context_of(act, individuals))
    if written.subject:
        left = left_side(left, written.subject, written.relation, individuals)
    return _Builder(individuals, left.context).rule(left, written)


class _Builder:
    """All that follows the patterns."""

    def __init__(self, individuals: Individuals, context: Context) -> None:
        self._individuals, self._context = individuals, context

    def _number(self, node: Node) -> Expr:
        return self._individuals.sorts.checked(expression(node, self._context))

    def _drawn_by(self, *drawers: Expr) -> Context:
        assert self._context.view
        return replace(self._context, view=replace(self._context.view, drawers=drawers))

    def rule(self, left: Left, written: Written) -> Act:
        act, one = left.act, ir.Number(left.act.span, 1)
        period = self._period(written.every) if written.every else one
        conditions = [self._every(written.every, period)] if written.every else []
        conditions += act.conditions
        if written.objects:
            act = replace(act, takes=self._taken(written.objects, conditions))
        elif not written.subject:
            act = replace(act, times=one)
        conditions += [expression(test, self._of_the_pair(act)) for test in items(written.where)]
        act = self._with_chance(replace(act, probability=one), written.chance, period)
        checked = (self._individuals.sorts.checked(condition) for condition in conditions)
        act = replace(act, conditions=tuple(part for test in checked for part in ir.conjuncts(test)))
        if written.limit:
            act = replace(act, limit=self._limit(written.limit.children[0]))
        if written.order:
            act = replace(act, priority=self._priority(act, written.order))
        return self._right(act, items(written.effects), dict(left.taken))

    def _of_the_pair(self, act: Act) -> Context:
        """Two of a kind who meet all at once have one draw in `where`, whichever is the subject."""
        one, other = act.subject, act.partner
        if act.in_turn or not (act.meets and one and other and one.species == other.species):
            return self._context
        ids = tuple(Get(who.span, who, who.species, ID) for who in (one, other))
        bounds = (Operation(one.span, bound, ids) for bound in ("min", "max"))
        return self._drawn_by(*bounds, *([act.via.link] if act.via else []))

    def _with_chance(self, act: Act, chance: Node | None, period: Expr) -> Act:
        if chance is None:
            return act
        if chance.kind != "rate":
            probability = None if chance.kind == "otherwise" else self._number(chance)
            return replace(act, probability=probability, is_alternative=True)
        context = self._drawn_by(ir.Here(chance.span)) if act.times else self._context
        rate = expression(chance.children[0], replace(context.with_counts(), in_step=True))
        rate = self._individuals.sorts.checked(counts_as_lets(rate, self._individuals))
        if not act.times:
            return replace(act, probability=rate, period=period, is_alternative=True)
        if steps := context.names.steps_per_unit:
            period = Operation(chance.span, "/", (period, expression(steps, Context(context.names))))
        return replace(act, times=variates.arrivals(rate, period, context))

    def _limit(self, node: Node) -> Expr:
        limit = self._number(node)
        for part in ir.find(limit, own.Personal):
            if not isinstance(part, own.Step | own.Now):
                hint = "use parameters, tables and observables; a `draw ... every` gives a random limit"
                message = "`at most` is one number for all firings, so it cannot read individuals or draw"
                raise ModelError("misuse", part.span, message, hint)
        return limit

    def _priority(self, act: Act, order: Node) -> Expr:
        if act.in_turn and not act.partner:
            hint = "remove it, or put the rule in a phase that is not in turn"
            raise ModelError("misuse", order.span, "in turn, `highest` chooses a partner, and here is none", hint)
        priority = self._number(order.children[0])
        if not (act.in_turn or act.competes or act.limit or replace(act, priority=priority).ranks_partners):
            hint = "let it take an object or meet, or give it `at most`; `best(...)` chooses one individual"
            if act.partner:
                hint = "a bare name is the subject's; to choose the partner, name it `as b`: `highest b.x first`"
            raise ModelError("misuse", order.span, "this rule competes for nothing", hint)
        return priority

    def _period(self, node: Node) -> Expr:
        """In steps."""
        (amount, unit, _), span, names = node.children, node.span, self._individuals.names
        period = expression(amount, Context(names)) if amount else ir.Number(span, 1)
        if not unit.text.startswith("step"):
            period = Operation(span, "*", (period, steps_in(unit, names, expression)))
        return ir.Checked(span, period, ir.Range(span, ir.Number(span, 1), ir.Number(span, 2**53)))

    def _every(self, node: Node, period: Expr) -> Expr:
        moment, span, names = node.children[2], node.span, self._individuals.names
        first = expression(moment, Context(names)) if moment else ir.Number(span, 1)
        if moment:
            first = ir.Checked(moment.span, first, ir.Range(span, ir.Number(span, 1), period))
        done = Operation(span, "+", (own.Step(span), Operation(span, "neg", (first,))))
        return Operation(span, "==", (Operation(span, "%", (done, period)), ir.Number(span, 0)))

    def _terms(self, bag: Node) -> tuple[Term, ...]:
        terms = plain_terms(bag, self._context)
        for term in terms:
            if term.loops:
                raise ModelError("misuse", term.span, "a rule of individuals has no `for` on its objects", "list them")
        check = self._individuals.sorts.checked
        return tuple(ir.rewrite(term, lambda part: check(part) if isinstance(part, Expr) else None) for term in terms)

    def _taken(self, bag: Node, conditions: list[Expr]) -> Term:
        terms = self._terms(bag)
        if not terms:
            hint = "remove these brackets; arrivals have no left side, as in `-> new A() rate 5`"
            raise ModelError("misuse", bag.span, "this names no object to take", hint)
        if len(terms) != 1:
            raise ModelError("misuse", bag.span, "a rule of individuals takes one kind of object", "bundle them first")
        if terms[0].target:
            conditions.append(Operation(bag.span, "==", (ir.Here(bag.span), terms[0].target)))
        return replace(terms[0], target=None)

    def _right(self, act: Act, effects: Sequence[Node], taken: dict[Who, str]) -> Act:
        made: list[Change] = []
        makes: list[Term] = []
        for node in effects:
            if node.kind in ("inside", "outside"):
                makes += self._terms(node)
            elif node.kind == "birth":
                made.append(self._birth(*node.children))
            else:
                name, assignments = (node, None) if node.kind == "name" else node.children
                who = next((w for w in taken if name.text == taken[w]), None) or next(
                    (w for w in taken if name.text == w.species), None
                )
                if who is None:
                    raise self._not_taken(act, name, taken)
                del taken[who]
                values = changes.updated(assignments, who, self._individuals, self._context)
                made += [Change(node.span, who, who.species, tuple(values.items()))] if values else []
        for who in taken:
            changes.check_mortal(self._individuals.species[who.species], who.span)
        return replace(act, changes=tuple(made), removes=tuple(taken), makes=tuple(makes))

    def _not_taken(self, act: Act, name: Node, taken: dict[Who, str]) -> ModelError:
        assert self._context.view
        text, partner, hints = name.text, act.partner, []
        if partner and not act.meets:
            names = partner.species, partner.span.text.partition("(")[0].strip()
            if text in names or self._context.view.aliases.get(text) == partner:
                hints.append("`near` and `with` only look at the partner: to change it, write `meets`")
        if text in self._individuals.species:
            hints.append(f"`new {text}(...)` makes one")
        hint = "; ".join(hints) or suggest(
            text, taken.values(), "the subject, and a partner it `meets`, come back once"
        )
        return ModelError("misuse", name.span, f"the rule has no `{text}` left to give back", hint)

    def _birth(self, effect: Node, count: Node | None) -> Change:
        changes.check_mortal(self._individuals.named(effect.children[0]), effect.span)
        if count is None:
            return changes.birth(effect, self._individuals, self._context)
        assert self._context.view
        each = self._drawn_by(*self._context.view.drawers, ir.Variable(count.span, COPY))
        return replace(changes.birth(effect, self._individuals, each), count=self._number(count))
