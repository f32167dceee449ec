"""What can be told of a formula about individuals before a run."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain

import numpy as np

from psystem.base.errors import ModelError
from psystem.codegen import shortcuts
from psystem.compile.finding import Column
from psystem.compile.headcount import headcount
from psystem.compile.plan import Plan
from psystem.compile.schedule import is_local
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import Varies, free_variables
from psystem.ir.expr import Domain, Expr
from psystem.ir.individuals import HERE, ID, Act, Attribute, Who, whom
from psystem.ir.operators import OPERATORS
from psystem.resolve.sorts import Sorts

_TYPES = {"real": "f64", "real32": "f32", "time": "f64", "flag": "u8", "state": "u8"}
_EXACT = 2.0**53
_PLAIN = own.Word, own.Nobody, Who, own.Step, own.Now, own.Distance, own.Draw, own.Serial
EXISTENCE = ""  # in place of an attribute: who there is


def is_arithmetic(expr: ir.Operation) -> bool:
    return expr.operator in OPERATORS and not OPERATORS[expr.operator].is_test


class Facts:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.shortcuts, self.species = plan, shortcuts.ENABLED, plan.system.species
        self.several, self.sorts = len(plan.environments) > 1, Sorts(self.species)
        attributes = {(s.name, name): a for s in self.species.values() for name, a in s.attributes.items()}
        self.types = {column: self._type(attribute) for column, attribute in attributes.items()}
        later = [*plan.system.acts, *(event.act for event in plan.system.events if event.act)]
        self.written = set(written_by(later, self))
        born = {change.species for act in later for change in act.changes if not change.who}
        self.types |= {(name, ID): "i32" for name in self.species.keys() - born}  # their ids stay small
        for attribute in (each for each in attributes.values() if each.members in plan.schedule.mortal):
            message = f"a list is fixed, but a rule removes {attribute.members}"
            raise ModelError("misuse", attribute.span, message, "use individuals with two references as links")
        self._personal: dict[int, tuple[Expr, bool]] = {}  # by identity: comparing long formulas is slow
        self._fixed: dict[Expr, float | None] = {}
        self._moments: dict[str, set[object]] = defaultdict(set)  # at which each draw is read
        for act in plan.schedule.acts:
            moment = 0 if act.amount else act.label if act.in_turn else act.phase, bool(act.amount)
            for draw in ir.find(act, own.Draw):
                self._moments[draw.site].add(moment)

    @cached_property
    def narrow_sites(self) -> set[str]:
        """Of the draws that are read only for what is stored in 32 bits, and are not compared with a chance."""
        acts, uses = tuple(self.plan.schedule.acts), Counter[str]()
        for change in (change for act in acts for change in act.changes):
            for value in (value for name, value in change.values if self.types[change.species, name] == "f32"):
                uses.update(draw.site for draw in ir.find(value, own.Draw))
        if not (uses and self.uses(shortcuts.Shortcut.NARROW_DRAWS)):
            return set()
        uses.subtract(draw.site for draw in ir.find(acts, own.Draw))
        tests = (each for each in ir.find(acts, ir.Operation) if not is_arithmetic(each))
        compared = {each.site for test in tests for each in test.operands if isinstance(each, own.Draw)}
        return {site for site, others in uses.items() if not others} - compared

    @cached_property
    def headcount(self) -> Counter[str]:
        return headcount(self.plan)

    def _type(self, attribute: Attribute) -> str:
        if attribute.domain and attribute.name != HERE:
            members = self.plan.values.index(attribute.domain).values
            low, high = int(members.min(initial=0)), int(members.max(initial=0))
            if max(-low, high) >= _EXACT:
                message = f"the range of `{attribute.name}` reaches 2^53, from where numbers are not exact"
                raise ModelError("too-large", attribute.domain.span, message, "subtract its lowest member")
            return "u8" if low >= 0 and high <= 255 else "i32" if max(-low, high) < 2**31 else "f64"
        return _TYPES.get(attribute.storage, "i32")

    def uses(self, shortcut: shortcuts.Shortcut) -> bool:
        return shortcut in self.shortcuts

    def attribute(self, read: own.Get) -> Attribute:
        return self.species[read.species].attributes[read.name]

    def position(self, who: Who) -> tuple[Expr, ...]:
        return tuple(own.Get(who.span, who, who.species, name) for name in self.species[who.species].position)

    def is_personal(self, expr: Expr) -> bool:
        """Whether it has to be computed in generated code."""
        if id(expr) not in self._personal:
            found = any(isinstance(part, own.Personal) for part in ir.walk(expr)) or bool(free_variables(expr))
            self._personal[id(expr)] = expr, found or self._tests_the_undefined(expr)
        return self._personal[id(expr)][1]

    def _tests_the_undefined(self, expr: Expr) -> bool:
        """Such a test is made where the rule reaches it, even if it is the same for all, so that it can warn."""
        if isinstance(expr, ir.Choice):
            return any(map(self._tests_the_undefined, (*chain(*expr.cases), expr.otherwise)))
        if not isinstance(expr, ir.Operation):
            return False
        return (
            any(map(self._tests_the_undefined, expr.operands)) if is_arithmetic(expr) else self.may_be_undefined(expr)
        )

    def is_local(self, item: object) -> bool:
        """Whether it differs from one environment to another."""
        return is_local(item, self.plan.values)

    def is_general(self, expr: Expr | None) -> bool:
        """Whether it is the same for all individuals in a step."""
        varying = own.Draw | own.Survey | own.Numbered | own.CellAt | own.Serial
        return not (whom(expr) or self.is_local(expr) or any(ir.find(expr, varying)))

    def follows_the_clock(self, expr: Expr) -> bool:
        """Whether it is the same for all in a step, and cannot fail."""
        if isinstance(expr, ir.Operation):
            return all(map(self.follows_the_clock, expr.operands)) and not self._tests_the_undefined(expr)
        if isinstance(expr, own.Bounded):
            return self.follows_the_clock(expr.value)
        return isinstance(expr, own.Step | own.Now) or not (self.is_personal(expr) or self.is_local(expr))

    def fixed(self, expr: Expr) -> float | None:
        """Its value, if that is the same everywhere and always."""
        if isinstance(expr, own.Word | ir.Number):
            return expr.code if isinstance(expr, own.Word) else expr.value
        if free_variables(expr) or any(ir.find(expr, own.Personal)):
            return None
        if expr not in self._fixed:
            self._fixed[expr], values = None, self.plan.values
            if not values.dependence.varies(expr) & Varies.UNFIXED and not self.is_local(expr):
                with suppress(ModelError):
                    scope = Scope.everywhere(len(values.environments)).lenient()
                    self._fixed[expr] = float(np.ravel(values.evaluate(expr, scope))[0])
        return self._fixed[expr]

    def may_be_undefined(self, item: object) -> bool:
        for part in ir.walk(item):
            match part:
                case ir.Operation(operator="/" | "%", operands=(_, divisor)):
                    if not (isinstance(divisor, ir.Checked) or self.fixed(divisor)):
                        return True
                case ir.Operation(operator="^", operands=(_, ir.Number(value=int(power)))) if power >= 0:
                    continue
                case ir.Operation() if is_arithmetic(part) and not OPERATORS[part.operator].is_total:
                    return True
                case own.Survey(operator="min" | "max"):
                    return True
                case ir.Reference() if self.plan.values.dependence.of(part.name) & Varies.RUN:
                    return True
        return False

    def is_safe(self, expr: Expr, *, through_references: bool = False) -> bool:
        """Whether it is cheap, and neither fails nor warns. It may have no value."""

        def safe(each: Expr) -> bool:
            match each:
                case own.Get(of=Who()) | ir.Variable():
                    return True
                case own.Get(of=own.Get(of=Who())):
                    return through_references
                case own.Draw():
                    return all(map(safe, each.by))
                case ir.Operation():
                    return all(map(safe, each.operands)) and (is_arithmetic(each) or not self.may_be_undefined(each))
                case ir.Choice() if self.is_personal(each):
                    tests = tuple(test for test, _ in each.cases)
                    return all(map(safe, (*chain(*each.cases), each.otherwise))) and not self.may_be_undefined(tests)
                case ir.Reference(indices=indices) if self.is_personal(each):
                    axes = self.plan.system.definitions[each.name].axes
                    return all(safe(i) and self.is_member(i, a.domain) for i, a in zip(indices, axes, strict=True))
            return isinstance(each, _PLAIN) or not self.is_personal(each)

        return safe(expr)

    def is_safe_test(self, test: Expr) -> bool:
        return self.is_safe(test) and not self.may_be_undefined(test)

    def is_static(self, expr: Expr, who: Who, *, through_references: bool = False) -> bool:
        """Whether it is safe, and changes only when an attribute of `who` does."""
        if whom(expr) != {who} or free_variables(expr) or self.plan.values.dependence.varies(expr) & Varies.UNFIXED:
            return False
        if any(ir.find(expr, own.Step | own.Now | own.Draw | own.Distance | own.Serial)) or self.is_local(expr):
            return False
        return self.is_safe(expr, through_references=through_references) and not self.may_be_undefined(expr)

    def is_member(self, expr: Expr, domain: Domain, ranges: dict[str, Domain] | None = None) -> bool:
        """Whether it is known to have its values in a domain. `ranges` are those of the variables."""

        def domain_of(result: Expr) -> Domain | None:
            match result:
                case own.Get(of=Who() | own.Read()):  # after a fault, a reference may lead to a slot never written
                    return self.attribute(result).domain
                case ir.Reference():
                    return self.plan.system.definitions[result.name].sort
                case ir.Variable():
                    return (ranges or {}).get(result.name)
                case own.Pick():
                    return result.loop.domain
            return result.domain if isinstance(result, ir.Label) else None

        return all(domain_of(result) == domain for result in ir.results(expr))

    def magnitude(self, expr: Expr, *, with_parameters: bool = False) -> float | None:
        """A bound, if it is a whole number that a double holds exactly, and so are its parts.

        A parameter counts only where a whole number is asked for, or else its value would shape the generated code.
        """
        found: float | None = None
        match expr:
            case own.Get() if self.types[expr.species, expr.name][0] != "f" and expr.name != HERE:
                found = 255 if self.types[expr.species, expr.name] == "u8" else 2**31
            case own.Step():
                found = 2**40
            case ir.Number(value=int(value)):
                found = abs(value)
            case ir.Operation(operator="%", operands=(value, divisor)) if self.is_personal(expr):
                size = self.fixed(divisor) or 0
                if 0 < size < _EXACT and size % 1 == 0 and self.magnitude(value, with_parameters=True) is not None:
                    found = size
            case ir.Operation(operator="+" | "*" | "neg" | "abs" | "min" | "max") if self.is_personal(expr):
                parts = [self.magnitude(each, with_parameters=with_parameters) for each in expr.operands]
                if len(known := [each for each in parts if each is not None]) == len(parts):
                    found = float(np.prod([max(1.0, each) for each in known]) if expr.operator == "*" else sum(known))
            case ir.Operation() if not is_arithmetic(expr) and self.is_personal(expr):
                found = 1
            case _ if (with_parameters or not any(ir.find(expr, ir.Reference))) and (
                number := self.fixed(expr)
            ) is not None:
                found = abs(number) if number % 1 == 0 else None
        return found if found is not None and found < _EXACT else None

    def may_sample(self, draw: own.Draw, survey: object) -> bool:
        """A choice by rank depends on the order of a list. A `let` must not, if it is read again after a change."""
        is_stable = len(self._moments[draw.site]) < 2 or not self.written & set(read_by(survey, self))
        return is_stable and self.uses(shortcuts.Shortcut.SAMPLED_CHOICE)


def written_by(acts: Iterable[Act], facts: Facts) -> Iterator[Column]:
    """A removal also sets the references to that individual."""
    for act in acts:
        for who in act.removes:
            yield who.species, EXISTENCE
            everyone = facts.species.values()
            yield from ((s.name, a.name) for s in everyone for a in s.attributes.values() if a.target == who.species)
        for change in act.changes:
            yield from ((change.species, name if change.who else EXISTENCE) for name, _ in change.values)


def read_by(item: object, facts: Facts, besides: Who | None = None) -> Iterator[Column]:
    """`besides` leaves out what is read of that individual itself."""
    for part in ir.walk(item):
        if isinstance(part, own.Get) and part.of != besides:
            yield part.species, part.name
            yield part.species, EXISTENCE
        elif isinstance(part, own.Via):
            yield from ((part.link.species, name) for name in (EXISTENCE, *facts.species[part.link.species].ends))
        elif isinstance(part, own.Selector):
            position = facts.species[part.who.species].position if part.radius else ()
            yield from ((part.who.species, name) for name in (EXISTENCE, HERE, *position))
