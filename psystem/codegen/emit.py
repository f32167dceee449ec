"""Expressions about individuals as statements of generated code.

Individuals are slots. All arithmetic is in doubles, but a number that is known to be whole stays an integer while it is
only compared, looked up or stored: each conversion takes several cycles.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain

from psystem.base.errors import ModelError, Span
from psystem.codegen import layout as at
from psystem.codegen import times
from psystem.codegen.source import Check, Source
from psystem.codegen.strategy import Strategy
from psystem.compile.doubts import out_of_bounds
from psystem.compile.folds import without_zeros
from psystem.compile.plan import Plan
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import Varies, free_variables
from psystem.ir.expr import Domain, Expr
from psystem.ir.individuals import HERE, Who, columns_read
from psystem.ir.operators import COMPARISONS, OPERATORS
from psystem.resolve.sorts import Sorts
from psystem.syntax.lines import on_one_line

_UNDEFINED = "it divides by zero, or takes the mean of nobody or the like; treat that case apart"
_IN_ORDER = "initial individuals are made in the order of their statements; set this in a rule, or in a later `place`"
NO_PICK = -(2**31)
EMPTY = {"sum": "0.0", "min": "np.inf", "max": "-np.inf", "least": "np.inf"}


def _is_arithmetic(expr: ir.Operation) -> bool:
    return expr.operator in OPERATORS and not OPERATORS[expr.operator].is_test


class Emitter(ABC):
    """`bound` has the code for each individual and variable in force, and `environment` for where they are."""

    def __init__(self, plan: Plan, strategy: Strategy, source: Source) -> None:
        self.plan, self.strategy, self.source = plan, strategy, source
        self.several = len(plan.environments) > 1
        self.bound: dict[object, str] = {}
        self.environment = "0"
        self.loading: own.Act | None = None  # the statement of initial individuals at hand
        self.picked: dict[own.Pick, str] = {}  # what has been drawn ahead for the individual at hand
        self._ranges: dict[str, Domain] = {}  # of the variables of the open loops
        self._personal: dict[int, tuple[Expr, bool]] = {}  # by identity: comparing long formulas is slow

    def column(self, species: str, name: str) -> str:
        return self.source.pointer(self.strategy.types[species, name], "column", species, name)

    def room_of_target(self, species: str, name: str) -> str:
        target = self.plan.system.species[species].attributes[name].target
        return self.source.once(f"{self.source.pointer('i64', 'species', target)}[{at.ROOM}]")

    def size(self, species: str) -> str:
        return self.source.once(f"{self.source.pointer('i64', 'species', species)}[{at.SIZE}]")

    def stream(self, site: str) -> str:
        source = self.source
        return source.once(
            f"stir(np.uint64({source.field(at.KEY)} ^ {source.argument('site', site)}), {source.field(at.STEP)})"
        )

    def identity(self, species: str, slot: str) -> str:
        """The id, less 1. That is the slot, unless a slot may have been used again."""
        return (
            f"np.int64({self.column(species, own.ID)}[max({slot}, 0)]) - 1"
            if species in self.plan.schedule.mortal
            else slot
        )

    def may_be_undefined(self, item: object) -> bool:
        for part in ir.walk(item):
            match part:
                case ir.Operation(operator="/" | "%", operands=(_, divisor)):
                    if not (isinstance(divisor, ir.Checked) or (isinstance(divisor, ir.Number) and divisor.value)):
                        return True
                case ir.Operation() if _is_arithmetic(part) and not OPERATORS[part.operator].is_total:
                    return True
                case own.Survey(operator="min" | "max"):
                    return True
                case ir.Reference() if self.plan.values.dependence.of(part.name) & Varies.RUN:
                    return True
        return False

    def doubt_undefined(self, operands: Sequence[Expr], span: Span, outcome: str) -> None:
        sorts = Sorts(self.plan.system.species)
        for operand in operands:
            if not (self._is_whole(operand) or sorts.of(operand)) and self.may_be_undefined(operand):
                text = on_one_line(operand.span).replace("{", "{{").replace("}", "}}")
                check = Check("bad-number", span, f"`{text}` has no value in some cases, where {outcome}", _UNDEFINED)
                self.source.doubt(f"{(value := self.value(operand))} != {value}", check)

    def test(self, expr: Expr) -> str:
        source = self.source
        match expr:
            case ir.Operation(operator="and" | "or") if self._is_personal(expr):
                result = source.let(self.test(expr.operands[0]))
                for operand in expr.operands[1:]:
                    with source.block(f"if {'' if expr.operator == 'and' else 'not '}{result}"):
                        source.line(f"{result} = {self.test(operand)}")
                return result
            case ir.Operation(operator="not"):
                return OPERATORS["not"].scalar.format(self.test(expr.operands[0]))
            case ir.Operation(operands=(left, right)) if expr.operator in COMPARISONS and self._is_personal(expr):
                outcome = f"this comparison is {'true' if expr.operator == '!=' else 'false'}"
                self.doubt_undefined(expr.operands, expr.span, outcome)
                first, second = self.value(left), self.value(right)
                if slack := self._slack(left, right):
                    return times.FORMS[expr.operator].format(first, second, slack)
                return OPERATORS[expr.operator].scalar.format(first, second)
        self.doubt_undefined([expr], expr.span, "it counts as true")
        return f"({self.value(expr)} != 0)"

    def keep_if(self, conditions: Sequence[Expr]) -> None:
        for condition in conditions:
            self.source.line(f"if not {self.test(condition)}: continue")

    def value(self, expr: Expr) -> str:
        if isinstance(expr, Who | own.Distance | own.Serial | ir.Variable):
            return self.bound[expr]
        if isinstance(expr, own.Word | own.Nobody):
            return str(expr.code if isinstance(expr, own.Word) else -1)
        if not self._is_personal(expr):
            if self._is_local(expr):
                return self.source.constant("formula", expr, environment=self.environment)
            constant = self.source.constant("formula", expr)
            return self.source.once(f"np.int64({constant})") if self._is_whole(expr) else constant
        with self.source.at_the_top() if self._follows_the_clock(expr) else ExitStack():
            if known := self.source.recall(expr):
                return known
            code = self._compute(expr)
            return self.source.remember(expr, code if code.isidentifier() else self.source.let(code))

    def _is_whole(self, expr: Expr) -> bool:
        """Whether a formula's code is an integer."""
        match expr:
            case own.Get():
                return self.strategy.types[expr.species, expr.name][0] != "f" and expr.name != HERE
            case ir.Reference():
                return self.plan.system.definitions[expr.name].sort is not None and not self._is_local(expr)
            case ir.Choice():
                return self._is_personal(expr) and all(map(self._is_whole, ir.results(expr)))
            case ir.Operation():
                return self._is_personal(expr) and not _is_arithmetic(expr)
            case ir.Number():
                return isinstance(expr.value, int) and abs(expr.value) < 2**31
        return isinstance(expr, ir.Label | own.Length | own.Pick)

    def _is_local(self, expr: Expr | None) -> bool:
        """Whether a formula differs from one environment to another."""
        return self.several and bool(self.plan.values.dependence.varies(expr) & Varies.PLACE)

    def _follows_the_clock(self, expr: Expr) -> bool:
        """Whether a formula is the same for all in a step, and cannot fail."""
        if isinstance(expr, ir.Operation):
            return all(map(self._follows_the_clock, expr.operands)) and not self._tests_the_undefined(expr)
        if isinstance(expr, own.Bounded):
            return self._follows_the_clock(expr.value)
        return isinstance(expr, own.Step | own.Now) or not (self._is_local(expr) or self._is_personal(expr))

    def _is_personal(self, expr: Expr) -> bool:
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
            any(map(self._tests_the_undefined, expr.operands)) if _is_arithmetic(expr) else self.may_be_undefined(expr)
        )

    def _compute(self, expr: Expr) -> str:
        source = self.source
        match expr:
            case own.Get():
                return self._get(expr)
            case own.Step():
                return f"np.float64({source.field(at.STEP)})"
            case own.Now():
                return source.once(f"now({source.field(at.STEP)}, {source.field(at.PER_DAY)})")
            case own.Draw():
                key = self.stream(expr.site)
                for each in expr.by:
                    species, value = Sorts(self.plan.system.species).of(each), self.value(each)
                    key = (
                        f"stir({key}, np.int64({self.identity(species, value) if isinstance(species, str) else value}))"
                    )
                return f"unit({key})"
            case own.Bounded():
                value, check = self.value(expr.value), Check("bad-number", expr.span, *out_of_bounds(expr))
                source.doubt(f"{value} < 0" + f" or {value} > {expr.most}" * (expr.most < math.inf), check, value)
                return value
            case own.Numbered():
                return self._numbered(expr)
            case own.Read():
                return f"np.int64({self.bound[own.Serial(expr.span)]}) - 1"
            case own.Length():
                _, start, end = self._part_of_list(expr)
                return f"{end} - {start}"
            case own.Item():
                (members, start, end), number = self._part_of_list(expr.among), self._snapped(expr.number)
                there = f"1 <= {number} <= {end} - {start} and {number} == np.floor({number})"
                return f"np.int64({members}[{start} + np.int64({number}) - 1]) if {there} else -1"
            case own.Survey():
                return self.survey(expr)
            case own.Pick() if early := self.picked.get(expr):
                result = source.let(early)
                with source.block(f"if {result} == {NO_PICK}"):
                    source.line(f"{result} = {self._pick(expr)}")
                return result
            case own.Pick():
                return self._pick(expr)
            case ir.Choice():
                return self._choice(expr)
            case ir.Fold():
                result, fold = source.let(EMPTY[expr.operator]), without_zeros(self.plan.values, expr)
                with self._through(fold.loops):
                    self.keep_if(fold.conditions)
                    self.accumulate(fold.operator, result, self.value(fold.body))
                return result
            case ir.Reference():
                return self._lookup(expr)
            case ir.Member():
                self.doubt_undefined([expr.value], expr.span, "it is no member")
                value, (low, high) = self._snapped(expr.value), self.bounds(expr.domain)
                return f"1.0 if {low} <= {value} <= {high} and {value} == np.floor({value}) else 0.0"
            case ir.Operation() if _is_arithmetic(expr):
                first, *rest = (f"np.float64({self.value(operand)})" for operand in expr.operands)
                if expr.operator == "%" and not self._follows_the_clock(expr.operands[0]):
                    message = "this takes the remainder of {:g}, whose last digits are lost"
                    check = Check("bad-number", expr.span, message, "in a rule of individuals, keep numbers below 2^53")
                    source.doubt(f"abs({first}) > {2**53}", check, first)
                if expr.operator in times.FORMS and (slack := self._slack(expr.operands[0])):
                    return times.FORMS[expr.operator].format(first, *rest, slack)
                form = OPERATORS[expr.operator].scalar
                for operand in rest:
                    first = source.let(form.format(first, operand))
                return first if rest else form.format(first)
            case ir.Operation():
                return f"np.int64({self.test(expr)})"
        raise ModelError("misuse", expr.span, "this cannot depend on an individual", "observe it, and read that")

    def _snapped(self, expr: Expr) -> str:
        """A formula that stands for a whole number."""
        value = self.value(expr)
        is_rounded = isinstance(expr, ir.Operation) and expr.operator in ("floor", "ceil", "round")
        if is_rounded or self._is_whole(expr) or isinstance(expr, ir.Variable):
            return value
        with self.source.at_the_top() if self._follows_the_clock(expr) else ExitStack():
            slack = self._slack(expr)
            return self.source.let(f"nearly({value}, {slack})" if slack else f"snapped(np.float64({value}))")

    def _slack(self, *exprs: Expr) -> str:
        def constant(factor: Expr) -> str:
            return "" if self._is_personal(factor) else self.value(factor)

        return times.slack(exprs, self.plan.system.species, constant)

    def _get(self, expr: own.Get) -> str:
        slot = self.value(expr.of)
        if self.loading and not isinstance(expr.of, Who | own.Read):
            # A file may refer to those who come later. Of those, only the columns of this batch are there.
            is_read = (expr.species, expr.name) in (
                (read.species, name) for name, read in columns_read(self.loading).items()
            )
            made = self.size(expr.species) + f" + {self.source.field(at.QUOTA)}" * is_read
            check = Check("dangling", expr.span, f"the {expr.species} with the id {{:g}} is not made yet", _IN_ORDER)
            with self.source.block(f"if {slot} >= {made}"):
                self.source.fail(check, f"{slot} + 1")
        if safe := self.source.recall(("somebody", expr.of)):
            slot = safe
        elif not isinstance(expr.of, Who):
            message = f"`{expr.of.span.text}` refers to no {expr.species}, so it has no `{expr.name}`"
            hint = f"it was never set, or that {expr.species} is gone; test `{expr.of.span.text} != none` first"
            slot = self.source.require(
                f"{slot} >= 0", Check("dangling", expr.span, message.replace("{", "{{").replace("}", "}}"), hint), slot
            )
            self.source.remember(("somebody", expr.of), slot)
        read = f"{self.column(expr.species, expr.name)}[{slot}]"
        if expr.name == HERE:
            return f"{self.bounds(ir.Environments(expr.span))[0]} + {read}"
        return f"np.int64({read})" if self._is_whole(expr) else f"np.float64({read})"

    def _part_of_list(self, length: own.Length) -> tuple[str, str, str]:
        """The members of a list, and where a part of it starts and ends among them. `Pool` has the layout."""
        source, holder = self.source, length.holder
        if known := source.recall(("part", length)):
            members, start, end = known.split()
            return members, start, end
        key = self.plan.system.species[holder.species].attributes[holder.name].key
        part = self.cell([length.key], [key], f"`{holder.name}`") if key and length.key else "0"
        block = source.let(
            f"{source.argument('pool', holder.species, holder.name)} + 4 * np.int64({self.value(holder)})"
        )
        members = source.let(f"i32({block} + {source.argument('pool head', holder.species, holder.name)})")
        bounds = source.pointer("i32", "pool bounds", holder.species, holder.name)
        start, end = (source.let(f"np.int64(u8({block})[{bounds}[{part} + {more}]])") for more in range(2))
        source.remember(("part", length), f"{members} {start} {end}")
        return members, start, end

    def _numbered(self, expr: own.Numbered) -> str:
        """Ids follow the slots until an individual is removed; after that, only the first ones are found."""
        number, ids = self._snapped(expr.number), self.column(expr.species, own.ID)
        there = f"1 <= {number} <= {self.size(expr.species)} and {ids}[np.int64({number}) - 1] == {number}"
        hint = _IN_ORDER if self.loading else f"this finds an initial {expr.species} who is not gone; ids count from 1"
        check = Check("dangling", expr.span, f"there is no {expr.species} with the id {{:g}}", hint)
        return f"max(0, np.int64({self.source.require(there, check, number)}) - 1)"

    def _choice(self, expr: ir.Choice) -> str:
        result = self.source.name()
        with ExitStack() as otherwise:
            for test, value in expr.cases:
                with self.source.block(f"if {self.test(test)}"):
                    self.source.line(f"{result} = {self.value(value)}")
                otherwise.enter_context(self.source.block("else"))
            self.source.line(f"{result} = {self.value(expr.otherwise)}")
        return result

    def bounds(self, domain: Domain) -> tuple[str, str]:
        if isinstance(domain, ir.Range):
            return self.value(domain.low), self.value(domain.high)
        low, high = (self.source.once(f"np.int64({self.source.constant('end', domain, end)})") for end in (0, -1))
        return low, high

    def whole(self, expr: Expr, low: str, high: str, check: Check) -> str:
        """How far a whole number within bounds lies above `low`."""
        source, value = self.source, self._snapped(expr)
        with source.at_the_top() if self._follows_the_clock(expr) else ExitStack():
            is_whole = "True" if self._is_whole(expr) else f"({value} == np.floor({value}))"
            fits = source.let(f"({low} <= {value}) & ({value} <= {high}) & {is_whole}")
            position = source.let(f"np.int64({value} - {low}) if {fits} else 0")
        with source.block(f"if not {fits}"):
            source.fail(check, value)
        return position

    def _is_member(self, expr: Expr, domain: Domain) -> bool:
        """Whether a formula is known to have its values in a domain."""
        system = self.plan.system

        def domain_of(result: Expr) -> Domain | None:
            match result:
                case own.Get(of=Who() | own.Read()):  # after a fault, a reference may lead to a slot never written
                    return system.species[result.species].attributes[result.name].domain
                case ir.Reference():
                    return system.definitions[result.name].sort
                case ir.Variable():
                    return self._ranges.get(result.name)
                case own.Pick():
                    return result.loop.domain
            return result.domain if isinstance(result, ir.Label) else None

        return all(domain_of(result) == domain for result in ir.results(expr))

    def cell(self, indices: Sequence[Expr], domains: Sequence[Domain], owner: str) -> str:
        """The place in an array with these axes. Lookups that begin alike share the work."""
        if not indices:
            return "0"
        source, key = self.source, ("cell", tuple(indices), tuple(domains))
        if known := source.recall(key):
            return known
        before, (low, high) = self.cell(indices[:-1], domains[:-1], owner), self.bounds(domains[-1])
        if self._is_member(indices[-1], domains[-1]):
            position = f"np.int64({self.value(indices[-1])}) - {source.once(f'np.int64({low})')}"
        else:
            hint = f"{owner} takes {self.plan.values.index(domains[-1])} here"
            check = Check("index-range", indices[-1].span, "index {:g} is out of range", hint)
            position = self.whole(indices[-1], low, high, check)
        return source.remember(key, source.let(f"{before} * {self._extent(domains[-1])} + {position}"))

    def _extent(self, domain: Domain) -> str:
        low, high = self.bounds(domain)
        return self.source.once(f"max(0, np.int64({high} - {low} + 1))")

    def _lookup(self, expr: ir.Reference) -> str:
        domains = [axis.domain for axis in self.plan.system.definitions[expr.name].axes]
        cell = self.cell(expr.indices, domains, f"`{expr.name}`")
        where = f" * {self.source.field(at.ENVIRONMENTS)} + {self.environment}" if self.several else ""
        element = "i32" if self.plan.system.definitions[expr.name].sort else "f64"
        read = f"{self.source.pointer(element, 'table', expr.name)}[{cell}{where}]"
        return f"np.int64({read})" if element == "i32" else read

    @contextmanager
    def binding(self, key: object, code: str) -> Iterator[None]:
        outer = dict(self.bound)
        with self.source.forgetting() if key in outer else ExitStack():
            self.bound[key] = code
            yield
        self.bound = outer

    @contextmanager
    def _through(self, loops: Sequence[ir.Loop]) -> Iterator[None]:
        with ExitStack() as stack:
            for loop in loops:
                (low, high), number = self.bounds(loop.domain), self.source.name()
                stack.enter_context(self.source.block(f"for {number} in range(np.int64({low}), np.int64({high}) + 1)"))
                stack.enter_context(self.binding(ir.Variable(loop.span, loop.variable), f"np.float64({number})"))
                stack.callback(setattr, self, "_ranges", self._ranges)
                self._ranges = {**self._ranges, loop.variable: loop.domain}
            yield

    def accumulate(self, operator: str, result: str, value: str) -> None:
        self.source.line(f"{result} = {OPERATORS['+' if operator == 'sum' else operator].scalar.format(result, value)}")

    def _is_row(self, weight: ir.Reference, loop: ir.Loop) -> bool:
        """Whether a loop goes through a whole row of a table that is the same in all environments."""
        axes = self.plan.system.definitions[weight.name].axes
        return (
            weight.indices[-1:] == (ir.Variable(loop.span, loop.variable),)
            and axes[-1].domain == loop.domain
            and loop.variable not in free_variables(weight.indices[:-1])
            and not self._is_local(weight)
        )

    def _pick(self, expr: own.Pick) -> str:
        source, variable = self.source, ir.Variable(expr.span, expr.loop.variable)
        check = Check("bad-probability", expr.span, "these weights sum to {:g}", "none may be negative, nor all be 0")
        if isinstance(row := expr.weight, ir.Reference) and self._is_row(row, expr.loop):
            *domains, last = (axis.domain for axis in self.plan.system.definitions[row.name].axes)
            sums, size = source.pointer("f64", "running sums", row.name), self._extent(last)
            first = source.let(f"{self.cell(row.indices[:-1], domains, f'`{row.name}`')} * {size}")
            with source.block(f"if {sums}[{first} + {size} - 1] != 1"):
                source.fail(check, f"{sums}[{first} + {size} - 1]")
            return f"np.int64({self.bounds(last)[0]}) + drawn_from({sums}, {first}, {size}, {self.value(expr.draw)})"
        total, result = source.let("0.0"), source.let(f"np.float64({self.bounds(expr.loop.domain)[0]})")
        with self._through([expr.loop]):
            source.line(f"{total} += {(weight := self.value(expr.weight))} if {weight} >= 0 else np.nan")
        left = source.let(f"{source.require(f'0 < {total} < np.inf', check, total)} * {self.value(expr.draw)}")
        with self._through([expr.loop]), source.block(f"if {left} > 0 and {(weight := self.value(expr.weight))} > 0"):
            source.line(f"{result}, {left} = {self.value(variable)}, {left} - {weight}")
        return f"np.int64({result})"

    @abstractmethod
    def survey(self, expr: own.Survey) -> str: ...
