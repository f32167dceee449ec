"""Formulas about individuals as statements of generated code.

Individuals are slots. Arithmetic is in doubles, but a number that is known to be whole stays an integer: each
conversion takes several cycles.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass

from psystem.base.errors import Diagnostic, ModelError, Span
from psystem.codegen import layout as at
from psystem.codegen import times
from psystem.codegen.facts import Facts, is_arithmetic
from psystem.codegen.indexes import Index, Indexes
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Check, Source, quoted
from psystem.compile.doubts import out_of_bounds
from psystem.compile.finding import Column
from psystem.compile.folds import without_zeros
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import free_variables
from psystem.ir.distributions import DISTRIBUTIONS
from psystem.ir.expr import Domain, Expr
from psystem.ir.individuals import HERE, Who, columns_read
from psystem.ir.operators import COMPARISONS, OPERATORS
from psystem.syntax.lines import on_one_line

_UNDEFINED = "it divides by zero, or takes the mean of nobody or the like; treat that case apart"
_IN_ORDER = "initial individuals are made in the order of their statements; set this in a rule, or in a later `place`"
EMPTY = {"sum": "0.0", "min": "np.inf", "max": "-np.inf"}
_SCALAR = {"%": "modulo({0}, {1})", "^": "power({0}, {1})"}  # the same as the operators' own forms, with fast paths
_WHOLE = {"+": "{0} + {1}", "*": "{0} * {1}", "%": "whole_modulo({0}, {1})", "neg": "-{0}"}
_WHOLE |= {"abs": "abs({0})", "min": "min({0}, {1})", "max": "max({0}, {1})"}


def _small(expr: Expr) -> int | None:
    """A small whole number is written out, as the code of a state is, so that the compiler can fold it."""
    match expr:
        case ir.Number(value=int(value)) if abs(value) < 10:
            return int(value)
        case ir.Operation(operator="neg", operands=(ir.Number(value=int(value)),)) if abs(value) < 10:
            return -int(value)
    return None


@dataclass
class Context:
    """What the units of a model share. `survey` writes the code of one, and `sources` collects the units."""

    facts: Facts
    indexes: Indexes
    survey: Callable[[Emitter, own.Survey], str]
    logged: frozenset[str]
    sources: list[Source]
    helpers: dict[object, Source]  # the units that others call
    findings: list[Diagnostic]


class Emitter:
    """`bound` has the code for each individual and variable in force, and `environment` for where they are."""

    def __init__(self, context: Context, source: Source, *, part: str = "part") -> None:
        self.context, self.facts, self.plan, self.source = context, context.facts, context.facts.plan, source
        self.part, self.several = part, self.facts.several
        self.bound: dict[object, str] = {}
        self.distances: dict[Who, Callable[[], str]] = {}  # each is computed only if it is read
        self.environment = "0"
        self.loading: own.Act | None = None  # the statement of initial individuals at hand
        self.is_observing, self.asker = False, ""  # the kind that the loop at hand goes through
        self.changing: set[Column] = set()  # what is written while this code runs
        self.used: dict[Index, None] = {}  # the indexes that it reads
        self.surveys: list[own.Survey] = []  # those of the block at hand
        self.depth = 0  # of the open searches, each of which has a list of its own
        self._ranges: dict[str, Domain] = {}  # of the variables of the open loops
        context.sources.append(source)

    def column(self, species: str, name: str) -> str:
        return self.source.pointer(self.facts.types[species, name], "column", species, name)

    def species(self, name: str) -> str:
        return self.source.pointer("i64", "species", name)

    def size(self, species: str) -> str:
        size = f"{self.species(species)}[{at.SIZE}]"
        return size if (species, "") in self.changing else self.source.once(size)

    def is_mortal(self, species: str) -> bool:
        return species in self.plan.schedule.mortal

    def scratch(self, element: str, *need: object) -> str:
        """An array of this thread's own."""
        first, stride = (self.source.argument(word, *need) for word in ("scratch", "stride"))
        return self.source.once(f"{element}({first} + {stride} * {self.part})")

    def stream(self, site: str) -> str:
        source = self.source
        key = f"np.uint64({source.field(at.KEY)} ^ {source.argument('site', site)})"
        return source.once(f"stir({key}, {source.field(at.STEP)})")

    def key(self, draw: own.Draw) -> str:
        key = self.stream(draw.site)
        for each in draw.by:
            species, value = self.facts.sorts.of(each), self.value(each)
            key = f"stir({key}, np.int64({self.identity(species, value) if isinstance(species, str) else value}))"
        return key

    def identity(self, species: str, slot: str) -> str:
        """The id, less 1. That is the slot, unless a slot may have been used again."""
        return f"np.int64({self.column(species, own.ID)}[max({slot}, 0)]) - 1" if self.is_mortal(species) else slot

    def locate(self, who: Who) -> None:
        if self.several:
            self.environment = self.source.let(f"np.int64({self.column(who.species, HERE)}[{self.bound[who]}])")

    def place_of(self, beside: own.Get | None) -> str:
        """The environment, from 0."""
        if not (beside and self.several):
            return self.environment
        return self.source.let(f"np.int64({self.value(beside)} - {self.bounds(ir.Environments(beside.span))[0]})")

    def _hoisted(self, expr: Expr) -> AbstractContextManager[None]:
        return self.source.at_the_top() if self.facts.follows_the_clock(expr) else nullcontext()

    def doubt_undefined(self, operands: Sequence[Expr], span: Span, outcome: str) -> None:
        for operand in operands:
            if not (self.is_whole(operand) or self.facts.sorts.of(operand)) and self.facts.may_be_undefined(operand):
                message = f"`{quoted(on_one_line(operand.span))}` has no value in some cases, where {outcome}"
                check = Check("bad-number", span, message, _UNDEFINED)
                self.source.doubt(f"{(value := self.value(operand))} != {value}", check)

    def _is_cheap(self, test: Expr) -> bool:
        """Whether testing it costs less than a branch around it."""
        if isinstance(test, ir.Operation) and not is_arithmetic(test):
            return all(map(self._is_cheap, test.operands))
        is_at_hand = isinstance(test, Who | own.Word | own.Nobody) or self.facts.follows_the_clock(test)
        is_at_hand = (
            is_at_hand or (isinstance(test, own.Get) and isinstance(test.of, Who)) or bool(self.source.recall(test))
        )
        return is_at_hand and (self.is_whole(test) or not self.facts.may_be_undefined(test))

    def test(self, expr: Expr) -> str:
        source = self.source
        match expr:
            case ir.Operation(operator="and" | "or") if self.facts.is_personal(expr):
                result = source.let(self.test(expr.operands[0]))
                for operand in expr.operands[1:]:
                    if self._is_cheap(operand):
                        result = source.let(f"{result} {'&' if expr.operator == 'and' else '|'} {self.test(operand)}")
                        continue
                    with source.block(f"if {'' if expr.operator == 'and' else 'not '}{result}"):
                        source.line(f"{result} = {self.test(operand)}")
                return result
            case ir.Operation(operator="not"):
                return OPERATORS["not"].scalar.format(self.test(expr.operands[0]))
            case ir.Operation(operands=(left, right)) if expr.operator in COMPARISONS and self.facts.is_personal(expr):
                outcome = f"this comparison is {'true' if expr.operator == '!=' else 'false'}"
                self.doubt_undefined(expr.operands, expr.span, outcome)
                first, second = self.value(left), self.value(right)
                if slack := self.slack(left, right):
                    return times.FORMS[expr.operator].format(first, second, slack)
                return OPERATORS[expr.operator].scalar.format(first, second)
        self.doubt_undefined([expr], expr.span, "it counts as true")
        return f"({self.value(expr)} != 0)"

    def keep_if(self, conditions: Sequence[Expr]) -> None:
        for condition in conditions:
            self.source.line(f"if not {self.test(condition)}: continue")

    def all_hold(self, conditions: Sequence[Expr]) -> str:
        return self.test(ir.Operation(conditions[0].span, "and", tuple(conditions))) if conditions else "True"

    def value(self, expr: Expr) -> str:
        if isinstance(expr, Who | own.Serial | ir.Variable):
            return self.bound[expr]
        if isinstance(expr, own.Word | own.Nobody):
            return str(expr.code if isinstance(expr, own.Word) else -1)
        if (small := _small(expr)) is not None:
            return str(small) if self.is_whole(expr) else f"({float(small)})"
        if not self.facts.is_personal(expr):
            if self.facts.is_local(expr):
                return self.source.constant("formula", expr, environment=self.environment)
            constant = self.source.constant("formula", expr)
            return self.source.once(f"np.int64({constant})") if self.is_whole(expr) else constant
        with self._hoisted(expr):
            if known := self.source.recall(expr):
                return known
            code = self._compute(expr)
            return self.source.remember(expr, code if code.isidentifier() else self.source.let(code))

    def is_whole(self, expr: Expr) -> bool:
        """Whether a formula's code is an integer."""
        facts = self.facts
        match expr:
            case own.Get():
                return facts.types[expr.species, expr.name][0] != "f" and expr.name != HERE
            case ir.Reference():
                return self.plan.system.definitions[expr.name].sort is not None and not facts.is_local(expr)
            case ir.Choice():
                return facts.is_personal(expr) and all(map(self.is_whole, ir.results(expr)))
            case ir.Operation():
                return facts.is_personal(expr) and (not is_arithmetic(expr) or self._stays_whole(expr))
            case ir.Number():
                return isinstance(expr.value, int) and abs(expr.value) < 2**31
        return isinstance(expr, ir.Label | own.Length | own.Pick)

    def _stays_whole(self, expr: Expr, *, with_parameters: bool = False) -> bool:
        is_whole = self.facts.magnitude(expr, with_parameters=with_parameters) is not None
        return is_whole and self.facts.uses(Shortcut.WHOLE_NUMBERS)

    def _integer(self, expr: Expr) -> str:
        """Of a formula that stays whole."""
        source = self.source
        if (small := _small(expr)) is not None:
            return f"({small})"
        if not self.facts.is_personal(expr):
            return source.once(f"np.int64({self.value(expr)})")
        if not (isinstance(expr, ir.Operation) and is_arithmetic(expr)):
            return self.value(expr) if self.is_whole(expr) else f"np.int64({self.value(expr)})"
        with self._hoisted(expr):
            if known := source.recall(("whole", expr)):
                return known
            first, *rest = map(self._integer, expr.operands)
            for operand in rest or [""]:
                first = source.let(_WHOLE[expr.operator].format(first, operand))
            return source.remember(("whole", expr), first)

    def _compute(self, expr: Expr) -> str:
        source = self.source
        match expr:
            case own.Get():
                return self._get(expr)
            case own.Step():
                return f"np.float64({source.field(at.STEP)})"
            case own.Now():
                return source.once(f"now({source.field(at.STEP)}, {source.field(at.PER_DAY)})")
            case own.Distance():
                return self.distances[expr.who]()
            case own.Draw(by=(Who() as who,)) if expr.site in self.facts.narrow_sites:
                return f"narrow_unit({self.stream(expr.site)}, {self.identity(who.species, self.value(who))})"
            case own.Draw():
                return f"unit({self.key(expr)})"
            case own.Variate():
                first, second = (f"to_bits({self.value(expr.parameters[k])})" for k in (0, -1))
                kind, key = list(DISTRIBUTIONS).index(expr.distribution), f"np.int64({self.key(expr.draw)})"
                return f"from_bits({source.call('variate', kind, key, first, second)})"
            case own.Required():
                with source.block(f"if not {self.test(expr.test)}"):
                    source.fail(Check(expr.code, expr.span, quoted(expr.message), expr.hint), "0.0")
                return self.value(expr.value)
            case own.Bounded():
                value, check = self.value(expr.value), Check("bad-number", expr.span, *out_of_bounds(expr))
                source.doubt(f"{value} < 0" + f" or {value} > {expr.most}" * (expr.most < math.inf), check, value)
                return value
            case own.Numbered():
                return self._numbered(expr)
            case own.CellAt():
                return self._cell_at(expr)
            case own.Read():
                return f"np.int64({self.bound[own.Serial(expr.span)]}) - 1"
            case own.Length():
                _, start, end = self._part_of_list(expr)
                return f"{end} - {start}"
            case own.Item():
                (members, start, end), (number, _) = self._part_of_list(expr.among), self._snapped(expr.number)
                there = f"1 <= {number} <= {end} - {start} and {number} == np.floor({number})"
                return f"np.int64({members}[{start} + np.int64({number}) - 1]) if {there} else -1"
            case own.Survey():
                return self.context.survey(self, expr)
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
                (value, is_whole), (low, high) = self._snapped(expr.value), self.bounds(expr.domain)
                return f"1.0 if {low} <= {value} <= {high} and {is_whole} else 0.0"
            case ir.Operation() if is_arithmetic(expr):
                return self._integer(expr) if self._stays_whole(expr) else self._arithmetic(expr)
            case ir.Operation():
                return f"np.int64({self.test(expr)})"
        raise ModelError("misuse", expr.span, "this cannot depend on an individual", "observe it, and read that")

    def _arithmetic(self, expr: ir.Operation) -> str:
        source = self.source
        first, *rest = (self._real(operand) for operand in expr.operands)
        if expr.operator == "%" and not self.facts.follows_the_clock(expr.operands[0]):
            message = "this takes the remainder of {:g}, whose last digits are lost"
            check = Check("bad-number", expr.span, message, "in a rule of individuals, keep numbers below 2^53")
            source.doubt(f"abs({first}) > {2**53}", check, first)
        if expr.operator in times.FORMS and (slack := self.slack(expr.operands[0])):
            return times.FORMS[expr.operator].format(first, *rest, slack)
        form = _SCALAR.get(expr.operator) or OPERATORS[expr.operator].scalar
        for operand in rest:
            first = source.let(form.format(first, operand))
        return first if rest else form.format(first)

    def _real(self, expr: Expr) -> str:
        is_real = isinstance(expr, own.Draw | own.Survey | ir.Reference | ir.Operation | ir.Number | own.Get)
        if (small := _small(expr)) is not None:
            return f"({float(small)})"
        if is_real and not (self.facts.is_personal(expr) or self.facts.is_local(expr)):
            return self.source.constant("formula", expr)
        return self.value(expr) if is_real and not self.is_whole(expr) else f"np.float64({self.value(expr)})"

    def _snapped(self, expr: Expr) -> tuple[str, str]:
        """A formula that stands for a whole number, and the test that it is one."""
        if self.facts.is_personal(expr) and self._stays_whole(expr, with_parameters=True):
            return self._integer(expr), "True"
        value = self.value(expr)
        if self.is_whole(expr) or isinstance(expr, ir.Variable):
            return value, "True"
        if not (isinstance(expr, ir.Operation) and expr.operator in ("floor", "ceil", "round")):
            with self._hoisted(expr):
                slack = self.slack(expr)
                value = self.source.let(f"nearly({value}, {slack})" if slack else f"snapped(np.float64({value}))")
        return value, f"({value} == np.floor({value}))"

    def slack(self, *exprs: Expr) -> str:
        def constant(factor: Expr) -> str:
            return "" if self.facts.is_personal(factor) else self.value(factor)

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
        elif not isinstance(expr.of, Who | own.Numbered):
            message = f"`{expr.of.span.text}` refers to no {expr.species}, so it has no `{expr.name}`"
            hint = f"it was never set, or that {expr.species} is gone; test `{expr.of.span.text} != none` first"
            slot = self.source.require(
                f"{slot} >= 0", Check("dangling", expr.span, message.replace("{", "{{").replace("}", "}}"), hint), slot
            )
            self.source.remember(("somebody", expr.of), slot)
        read = f"{self.column(expr.species, expr.name)}[{slot}]"
        if expr.name == HERE:
            return f"{self.bounds(ir.Environments(expr.span))[0]} + {read}"
        return f"np.int64({read})" if self.is_whole(expr) else f"np.float64({read})"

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
        (number, is_whole), ids = self._snapped(expr.number), self.column(expr.species, own.ID)
        size = self.size(expr.species)
        there = f"(1 <= {number}) & ({number} <= {size}) & {is_whole}"
        if self._stays_whole(expr.number, with_parameters=True):
            there = f"np.uint64(np.int64({number}) - 1) < np.uint64({size})"
        there += f" and {ids}[np.int64({number}) - 1] == {number}" * self.is_mortal(expr.species)
        hint = _IN_ORDER if self.loading else f"this finds an initial {expr.species} who is not gone; ids count from 1"
        slot = self.source.let(f"np.int64({number}) - 1")
        with self.source.block(f"if not usually({there})"):
            message = f"there is no {expr.species} with the id {{:g}}"
            if expr.species in self.plan.ids:  # the number is not the file's
                message, hint = f"`{quoted(on_one_line(expr.span))}` finds nobody", hint.partition(";")[0]
            self.source.fail(Check("dangling", expr.span, message, hint), number)
            self.source.line(f"{slot} = 0")
        return slot

    def _cell_at(self, expr: own.CellAt) -> str:
        source, species = self.source, self.facts.species[expr.species]
        self.doubt_undefined(expr.point, expr.span, "it finds no cell")
        (width, height), cell = (source.once(f"np.int64({self.value(each)})") for each in species.grid), []
        for coordinate, size in zip(expr.point, (width, height), strict=True):
            whole = f"np.floor(snapped({self._real(coordinate)}))"
            cell.append(source.let(f"along({whole}, {size}, {bool(species.wrap)})"))
        slot = source.let(f"({self.place_of(expr.beside)} * {height} + {cell[1]}) * {width} + {cell[0]}")
        return f"{slot} if ({cell[0]} | {cell[1]}) >= 0 and {slot} < {self.size(expr.species)} else -1"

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
        source, (value, is_whole) = self.source, self._snapped(expr)
        with self._hoisted(expr):
            fits = source.let(f"({low} <= {value}) & ({value} <= {high}) & {is_whole}")
            position = source.let(f"np.int64({value} - {low}) if {fits} else 0")
        with source.block(f"if not usually({fits})"):
            source.fail(check, value)
        return position

    def limit(self, expr: Expr) -> str:
        """The number of an `at most`."""
        check = Check("bad-count", expr.span, "this limit is {:g}", "it must be a whole number of at least 0")
        return self.whole(expr, "0", "9e18", check)

    def is_member(self, expr: Expr, domain: Domain) -> bool:
        return self.facts.is_member(expr, domain, self._ranges)

    def cell(self, indices: Sequence[Expr], domains: Sequence[Domain], owner: str) -> str:
        """The place in an array with these axes. Lookups that begin alike share the work."""
        if not indices:
            return "0"
        source, key = self.source, ("cell", tuple(indices), tuple(domains))
        if known := source.recall(key):
            return known
        before, (low, high) = self.cell(indices[:-1], domains[:-1], owner), self.bounds(domains[-1])
        if self.is_member(indices[-1], domains[-1]):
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
                low, high = self.bounds(loop.domain)
                number = stack.enter_context(self.source.loop(f"np.int64({high}) + 1", f"np.int64({low})"))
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
            and not self.facts.is_local(weight)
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
