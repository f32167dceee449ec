"""Resolves the rules of individuals, and the individuals of the start."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from psystem.base.errors import ModelError, Span
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation, Part
from psystem.ir.individuals import HERE, ID, Act, Attribute, Change, Get, Who
from psystem.ir.model import Term
from psystem.resolve.expressions import expression, loops
from psystem.resolve.names import Context, View, declare_once
from psystem.resolve.phases import rules_in_phases
from psystem.resolve.rules import plain_terms
from psystem.resolve.times import steps_in
from psystem.resolve.traits import Individuals
from psystem.syntax.tree import Node, items

_Values = Mapping[str, Expr]  # by attribute


def in_phases(statements: Sequence[Node], individuals: Individuals) -> Iterator[Act]:
    for node, phase in rules_in_phases(statements):
        label, *parts = node.children
        if node.kind == "arrival":
            if phase.in_turn:
                message = f"phase {phase.name} is in turn, and this rule has no subject whose turn it could be"
                raise ModelError("misuse", node.span, message, "put it in a phase that is not in turn")
            parts = [None, None, *parts[:4], None, parts[4]]
        act = Act(node.span, label.text, phase.order, phase_name=phase.name, in_turn=phase.in_turn)
        yield _Builder(individuals, act).rule(*parts)


def at_start(cohorts: Sequence[Node], seedings: Sequence[Node], individuals: Individuals) -> tuple[Act, ...]:
    acts = []
    for at, node in enumerate(cohorts):
        builder = _Builder(individuals, Act(node.span, f"initial {at}"))
        acts.append((builder.roll if node.kind == "roll" else builder.cohort)(*node.children))
    for at, node in enumerate(seedings):
        amount, subject, effects, where = node.children
        act = _Builder(individuals, Act(node.span, f"place {at}")).rule(
            subject, None, None, effects, None, None, None, where
        )
        acts.append(replace(act, amount=expression(amount, Context(individuals.names))))
    return tuple(acts)


def of_event(act: Act, pattern: Node, individuals: Individuals, *, is_birth: bool) -> Act:
    """One that makes an individual like the pattern, or else removes one. The rows of a file say how often."""
    builder = _Builder(individuals, act)
    if is_birth:
        return replace(builder.cohort(pattern, None, None, None), loops=act.loops)
    return replace(builder.rule(pattern, None, None, None, None, None, None, None), amount=ir.Number(act.span, 1))


class _Builder:
    def __init__(self, individuals: Individuals, act: Act) -> None:
        self._individuals, self._act = individuals, act
        self._drawers: tuple[Expr, ...] = (own.Serial(act.span),)
        variables = {loop.variable: loop.domain for loop in act.loops}
        self._context = Context(individuals.names, variables, view=View(act.label, drawers=self._drawers))

    def _number(self, node: Node, context: Context | None = None) -> Expr:
        return self._individuals.sorts.checked(expression(node, context or self._context))

    def roll(self, effect: Node, origin: Node, where: Node | None) -> Act:
        """A bare name among the attributes is read from the file's column of that name."""
        name, listed = effect.children
        species, read = self._individuals.named(name).name, {}
        for column in (item for item in items(listed) if item.kind == "name" and item.text != ID):
            refers = bool(self._individuals.attribute(species, column).target)
            read[column.text] = Get(column.span, own.Read(origin.span, species), species, column.text, refers)
        rest = Node("items", effect.span, tuple(item for item in items(listed) if item.text not in read))
        act = self.cohort(replace(effect, children=(name, rest)), None, None, where, read)
        return replace(act, roll=self._individuals.names.file(origin))

    def cohort(
        self, effect: Node, count: Node | None, clauses: Node | None, where: Node | None, read: _Values | None = None
    ) -> Act:
        own_loops, context = loops(items(clauses), replace(self._context, view=None), {})
        amount = expression(count, context) if count else ir.Number(effect.span, 1)
        conditions = tuple(expression(test, context) for test in items(where))
        species = self._individuals.named(effect.children[0]).name
        who = Who(effect.span, "self", species)
        context = replace(context, view=self._context.view)
        self._context = self._individuals.about(who, context, drawers=self._drawers, local=who)
        return replace(
            self._act, changes=(self._birth(effect, read),), amount=amount, loops=own_loops, conditions=conditions
        )

    def rule(
        self,
        subject: Node | None,
        relation: Node | None,
        token: Node | None,
        effects: Node | None,
        probability: Node | None,
        every: Node | None,
        order: Node | None,
        where: Node | None,
    ) -> Act:
        period = self._period(every) if every else ir.Number(self._act.span, 1)
        conditions = [self._every(every, period)] if every else []
        taken = self._left(subject, relation, conditions) if subject else {}
        act = self._act
        if token:
            act = replace(act, takes=self._token(token, conditions))
        if order and not (act.competes or (act.in_turn and act.partner)):
            raise ModelError("misuse", order.span, "this rule competes for nothing", "let it take an object, or meet")
        conditions += [expression(test, self._of_the_pair()) for test in items(where)]
        chance: Expr | None = ir.Number(act.span, 1)
        if probability and probability.kind == "rate":
            act, chance = replace(act, period=period), self._rate(probability.children[0])
        elif probability:
            chance = None if probability.kind == "otherwise" else self._number(probability)
        checked = (self._individuals.sorts.checked(condition) for condition in conditions)
        tests = tuple(part for test in checked for part in ir.conjuncts(test))
        act = replace(act, conditions=tests, probability=chance, is_alternative=probability is not None)
        return self._right(
            replace(act, priority=self._number(order.children[0]) if order else None), items(effects), taken
        )

    def _of_the_pair(self) -> Context:
        """Two of a kind who meet have one draw in `where`, whichever is the subject."""
        one, other = self._act.subject, self._act.partner
        if not (self._act.meets and one and other and one.species == other.species):
            return self._context
        ids = tuple(Get(who.span, who, who.species, ID) for who in (one, other))
        drawers = tuple(Operation(one.span, bound, ids) for bound in ("min", "max"))
        return self._individuals.about(one, self._context, drawers=drawers)

    def _rate(self, node: Node) -> Expr:
        rate = expression(node, replace(self._context.with_counts(), in_step=True))
        return self._individuals.sorts.checked(ir.rewrite(rate, self._individuals.as_let))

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

    def _left(self, subject: Node, relation: Node | None, conditions: list[Expr]) -> dict[Who, str]:
        """Returns the individuals that the rule takes, each with the name that it was given."""
        individuals = self._individuals
        word, partner, point, radius = relation.children if relation else (None,) * 4
        patterns = {
            Who(node.span, role, individuals.named(node.children[0]).name): node
            for role, node in (("subject", subject), ("partner", partner))
            if node
        }
        (first, *second), seen = patterns, {"self": subject.span}
        aliases: dict[str, Expr] = {"self": first}
        for who, node in patterns.items():
            if alias := node.children[2]:
                declare_once(seen, alias.text, alias.span, f"the name `{alias.text}`")
                aliases[alias.text] = who
        about = {
            who: individuals.about(who, self._context, aliases=aliases, drawers=(who,), local=first) for who in patterns
        }
        for who, node in patterns.items():
            conditions += individuals.conditions(node.children[1], who, about[who])
        self._act, self._drawers = replace(self._act, subject=first), tuple(patterns)
        self._context = individuals.about(first, about[first], drawers=self._drawers)
        if relation and word:
            (other,) = second
            if bool(point and not radius) or (word.text != "meets" and (word.text == "near") != bool(radius)):
                raise ModelError(
                    "syntax",
                    relation.span,
                    "`near` and `at` need `within`, and `with` has none",
                    "write `near B() within r`",
                )
            self._act = replace(self._act, partner=other, meets=word.text == "meets")
            if first.species == other.species and (self._act.meets or not point):
                conditions.append(Operation(relation.span, "!=", (first, other)))
            if radius:
                at = tuple(self._number(each, about[other]) for each in point.children[0].children) if point else ()
                individuals.check_point(at or individuals.position(other, relation.span), first, relation.span)
                self._act = replace(self._act, point=at, radius=self._number(radius))
                self._context = individuals.about(
                    first, self._context, aliases={**aliases, "distance": own.Distance(relation.span, first)}
                )
        return {
            who: (node.children[2] or node.children[0]).text
            for who, node in patterns.items()
            if who == first or self._act.meets
        }

    def _terms(self, bag: Node) -> tuple[Term, ...]:
        terms = plain_terms(bag, self._context)
        for term in terms:
            if term.loops:
                raise ModelError("misuse", term.span, "a rule of individuals has no `for` on its objects", "list them")
        check = self._individuals.sorts.checked
        return tuple(ir.rewrite(term, lambda part: check(part) if isinstance(part, Expr) else None) for term in terms)

    def _token(self, bag: Node, conditions: list[Expr]) -> Term:
        terms = self._terms(bag)
        if not terms:
            hint = "let a rule with a rate make objects, `( -> visitor)_here rate 5`, and take those here"
            raise ModelError("misuse", bag.span, "a rule that makes individuals needs an object to take", hint)
        if len(terms) != 1:
            raise ModelError("misuse", bag.span, "a rule of individuals takes one kind of object", "bundle them first")
        if terms[0].target:
            conditions.append(Operation(bag.span, "==", (ir.Here(bag.span), terms[0].target)))
        return replace(terms[0], target=None)

    def _right(self, act: Act, effects: Sequence[Node], taken: dict[Who, str]) -> Act:
        changes: list[Change] = []
        makes: list[Term] = []
        for node in effects:
            if node.kind in ("inside", "outside"):
                makes += self._terms(node)
            elif node.kind == "birth":
                changes.append(self._birth(node.children[0]))
            else:
                name, assignments = (node, None) if node.kind == "name" else node.children
                who = next((w for w in taken if name.text == taken[w]), None) or next(
                    (w for w in taken if name.text == w.species), None
                )
                if who is None:
                    hint = f"`new {name.text}(...)` makes one; a partner comes back only if the subject `meets` it"
                    raise ModelError("misuse", name.span, f"the rule has no `{name.text}` left to give back", hint)
                del taken[who]
                values = self._assignments(assignments, who.species, self._individuals.about(who, self._context), who)
                changes += [Change(node.span, who, who.species, tuple(values.items()))] if values else []
        return replace(act, changes=tuple(changes), removes=tuple(taken), makes=tuple(makes))

    def _assignments(self, nodes: Node | None, species: str, context: Context, who: Who | None) -> dict[str, Expr]:
        values: dict[str, Expr] = {}
        seen: dict[str, Span] = {}
        for node in items(nodes):
            name, sign, written = node.children if node.kind == "assignment" else (node, None, None)
            if sign is None or name.text == ID or (sign.text != "=" and who is None):
                raise ModelError(
                    "misuse", node.span, "this does not set an attribute", "write `name = value`; ids are fixed"
                )
            attribute = self._individuals.attribute(species, name)
            declare_once(seen, name.text, name.span, f"the value of `{name.text}`")
            value = self._individuals.value(written, context, attribute)
            if who and sign.text != "=":
                operand = Operation(value.span, "neg", (value,)) if sign.text == "-=" else value
                value = Operation(
                    node.span, "*" if sign.text == "*=" else "+", (Get(name.span, who, species, name.text), operand)
                )
            values[name.text] = self._individuals.sorts.stored(value, attribute)
        return values

    def _birth(self, effect: Node, read: _Values | None = None) -> Change:
        """Gives every attribute a value. A default may read the other attributes of the new individual."""
        species, span = self._individuals.named(effect.children[0]), effect.span
        assert self._context.view
        site, itself = self._context.view.fresh(), Who(span, "self", species.name)
        assigned = self._assignments(effect.children[1], species.name, self._context, None)
        for name in assigned.keys() & (read or {}).keys():
            raise ModelError("duplicate", assigned[name].span, f"`{name}` is read from the file too", "remove one")
        written = {**species.defaults, **(read or {}), **assigned}
        is_cohort = self._context.view.me == itself

        def value_of(attribute: Attribute, waiting: tuple[str, ...]) -> Expr:
            def change(part: Part) -> Part | None:
                if isinstance(part, own.Draw) and itself in part.by:
                    return own.Draw(
                        part.span, f"{site} {part.site}", (*self._drawers, *(x for x in part.by if x != itself))
                    )
                if isinstance(part, own.Length) and part.holder.of == itself and part.holder.name not in (read or {}):
                    raise ModelError("misuse", part.span, "this list is empty in a new individual", "leave it out")
                if isinstance(part, Get) and part.of == itself and part.name == ID and is_cohort:
                    return own.Serial(part.span)
                if isinstance(part, Get) and part.of == itself and part.name not in (ID, attribute.name, *waiting):
                    return value_of(species.attributes[part.name], (*waiting, attribute.name))
                if part == itself:
                    raise ModelError(
                        "circular", part.span, "this is not known yet of a new individual", "set it in a rule"
                    )
                return None

            return ir.rewrite(written.get(attribute.name) or _blank(attribute, span), change)

        return Change(
            span,
            None,
            species.name,
            tuple((name, value_of(a, ())) for name, a in species.attributes.items() if name != ID),
        )


def _blank(attribute: Attribute, span: Span) -> Expr:
    if attribute.name == HERE:
        return ir.Here(span)
    if attribute.words:
        return own.Word(span, attribute.words[0], 0)
    if attribute.domain:
        return ir.Fold(span, "min", ir.Variable(span, "member "), (ir.Loop(span, "member ", attribute.domain),), ())
    return own.Nobody(span) if attribute.target else ir.Number(span, 0)
