"""Expressions about individuals as statements of generated code. Numbers are doubles, and individuals are slots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from psystem.base.errors import ModelError
from psystem.compile.plan import Plan
from psystem.compile.schedule import link
from psystem.engine.individuals import layout as at
from psystem.engine.individuals.source import Check, Source
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import Varies
from psystem.ir.expr import Domain, Expr
from psystem.ir.individuals import HERE, Selector, Who

POINTERS = {"real": "f32", "time": "f64", "integer": "i32", "flag": "u8", "state": "u8", "reference": "i32"}
_COMPARISONS = {sign: sign for sign in ("<", "<=", ">", ">=", "==", "!=")}
_FORMS = {
    **{
        "neg": "-{0}",
        "abs": "abs({0})",
        "floor": "np.floor({0})",
        "ceil": "np.ceil({0})",
        "round": "np.floor({0} + 0.5)",
    },
    **{name: f"np.{name}({{0}})" for name in ("sqrt", "exp", "sin", "cos")},
    **{"log": "np.log({0}) if {0} > 0 else np.nan", "single": "np.float64(np.float32({0}))"},
    **{"+": "{0} + {1}", "*": "{0} * {1}", "^": "{0} * {0} if {1} == 2 else {0} ** {1}", "%": "{0} % {1}"},
    **{"/": "{0} / {1} if {1} != 0 else np.nan", "min": "np.minimum({0}, {1})", "max": "np.maximum({0}, {1})"},
}
_EMPTY = {"sum": "0.0", "min": "np.inf", "max": "-np.inf", "least": "np.inf"}


class Emitter:
    """`bound` has the code for each individual and variable in force, and `environment` for where they are."""

    def __init__(self, plan: Plan, source: Source) -> None:
        self.plan, self.source = plan, source
        self.several = len(plan.environments) > 1
        self.bound: dict[object, str] = {}
        self.environment = "0"

    def column(self, species: str, name: str) -> str:
        storage = self.plan.system.species[species].attributes[name].storage
        return self.source.pointer(POINTERS[storage], "column", species, name)

    def size(self, species: str) -> str:
        return self.source.once(f"{self.source.pointer('i64', 'species', species)}[{at.SIZE}]")

    def stream(self, site: str) -> str:
        source = self.source
        return source.once(
            f"stir(np.uint64({source.field(at.KEY)} ^ {source.argument('site', site)}), {source.field(at.STEP)})"
        )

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
                return f"(not {self.test(expr.operands[0])})"
            case ir.Operation(operands=(left, right)) if expr.operator in _COMPARISONS and self._is_personal(expr):
                return f"({self.value(left)} {_COMPARISONS[expr.operator]} {self.value(right)})"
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
            return self.source.constant("formula", expr, environment=self.environment if self._is_local(expr) else None)
        with self.source.at_the_top() if self._follows_the_clock(expr) else ExitStack():
            if known := self.source.recall(expr):
                return known
            code = self._compute(expr)
            return self.source.remember(expr, code if code.isidentifier() else self.source.let(code))

    def _is_local(self, expr: Expr | None) -> bool:
        """Whether a formula differs from one environment to another."""
        return self.several and bool(self.plan.values.dependence.varies(expr) & Varies.PLACE)

    def _follows_the_clock(self, expr: Expr) -> bool:
        """Whether a formula is the same for all in a step, and cannot fail."""
        if isinstance(expr, ir.Operation):
            return all(map(self._follows_the_clock, expr.operands))
        return isinstance(expr, own.Step | own.Now) or not (self._is_local(expr) or self._is_personal(expr))

    @staticmethod
    def _is_personal(expr: Expr) -> bool:
        return any(isinstance(part, own.Personal) for part in ir.walk(expr)) or bool(ir.free_variables(expr))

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
                    key = f"stir({key}, np.int64({self.value(each)}))"
                return f"unit({key})"
            case own.Numbered():
                return self._numbered(expr)
            case own.Survey():
                return self.survey(expr)
            case own.Pick():
                return self._pick(expr)
            case ir.Choice():
                return self._choice(expr)
            case ir.Fold():
                result = source.let(_EMPTY[expr.operator])
                with self._through(expr.loops):
                    self.keep_if(expr.conditions)
                    self.accumulate(expr.operator, result, self.value(expr.body))
                return result
            case ir.Reference():
                return self._lookup(expr)
            case ir.Member():
                value, (low, high) = self.value(expr.value), self.bounds(expr.domain)
                return f"1.0 if {low} <= {value} <= {high} and {value} == np.floor({value}) else 0.0"
            case ir.Operation() if expr.operator in _FORMS:
                first, *rest = map(self.value, expr.operands)
                for operand in rest:
                    first = source.let(_FORMS[expr.operator].format(first, operand))
                return first if rest else _FORMS[expr.operator].format(first)
            case ir.Operation():
                return f"1.0 if {self.test(expr)} else 0.0"
        raise ModelError("misuse", expr.span, "this cannot depend on an individual", "observe it, and read that")

    def _get(self, expr: own.Get) -> str:
        slot = self.value(expr.of)
        if not isinstance(expr.of, Who):
            message = f"`{expr.of.span.text}` refers to no {expr.species}, so it has no `{expr.name}`"
            hint = f"it was never set, or that {expr.species} is gone; test `{expr.of.span.text} != none` first"
            slot = self.source.require(
                f"{slot} >= 0", Check("dangling", expr.span, message.replace("{", "{{").replace("}", "}}"), hint), slot
            )
        read = f"{self.column(expr.species, expr.name)}[{slot}]"
        if expr.name == HERE:
            return f"{self.bounds(ir.Environments(expr.span))[0]} + {read}"
        is_whole = expr.refers or self.plan.system.species[expr.species].attributes[expr.name].words
        return f"np.int64({read})" if is_whole else f"np.float64({read})"

    def _numbered(self, expr: own.Numbered) -> str:
        """Ids follow the slots until an individual is removed; after that, only the first ones are found."""
        number, ids = self.value(expr.number), self.column(expr.species, own.ID)
        there = f"1 <= {number} <= {self.size(expr.species)} and {ids}[np.int64({number}) - 1] == {number}"
        check = Check(
            "dangling", expr.span, f"there is no {expr.species} with the id {{:g}} from the start", "ids count from 1"
        )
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
        return self.source.constant("end", domain, 0), self.source.constant("end", domain, -1)

    def whole(self, expr: Expr, low: str, high: str, check: Check) -> str:
        """How far a whole number within bounds lies above `low`."""
        value = self.value(expr)
        with self.source.block(f"if not ({low} <= {value} <= {high} and {value} == np.floor({value}))"):
            self.source.fail(check, value)
        return self.source.let(f"np.int64({value} - {low}) if {low} <= {value} <= {high} else 0")

    def cell(self, indices: Sequence[Expr], domains: Sequence[Domain], owner: str) -> str:
        cell = "0"
        for index, domain in zip(indices, domains, strict=True):
            low, high = self.bounds(domain)
            hint = f"{owner} takes {self.plan.values.index(domain)} here"
            position = self.whole(
                index, low, high, Check("index-range", index.span, "index {:g} is out of range", hint)
            )
            cell = self.source.let(f"{cell} * np.int64({high} - {low} + 1) + {position}")
        return cell

    def _lookup(self, expr: ir.Reference) -> str:
        domains = [axis.domain for axis in self.plan.system.definitions[expr.name].axes]
        cell = self.cell(expr.indices, domains, f"`{expr.name}`")
        where = f" * {self.source.field(at.ENVIRONMENTS)} + {self.environment}" if self.several else ""
        return f"{self.source.pointer('f64', 'table', expr.name)}[{cell}{where}]"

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
            yield

    def accumulate(self, operator: str, result: str, value: str) -> None:
        self.source.line(f"{result} = {_FORMS[{'sum': '+'}.get(operator, operator)].format(result, value)}")

    def _pick(self, expr: own.Pick) -> str:
        source, variable = self.source, ir.Variable(expr.span, expr.loop.variable)
        total, result = source.let("0.0"), source.let("0.0")
        with self._through([expr.loop]):
            source.line(f"{total} += {(weight := self.value(expr.weight))} if {weight} >= 0 else np.nan")
        check = Check("bad-probability", expr.span, "these weights sum to {:g}", "none may be negative, nor all be 0")
        left = source.let(f"{source.require(f'0 < {total} < np.inf', check, total)} * {self.value(expr.draw)}")
        with self._through([expr.loop]), source.block(f"if {left} > 0 and {(weight := self.value(expr.weight))} > 0"):
            source.line(f"{result}, {left} = {self.value(variable)}, {left} - {weight}")
        return result

    def survey(self, expr: own.Survey) -> str:
        source = self.source
        result, best = source.let(_EMPTY[expr.operator]), source.let("np.int64(-1)")
        with self.search(expr.among) as slot:
            self.keep_if(expr.among.conditions)
            value = self.value(expr.body)
            if expr.operator != "least":
                self.accumulate(expr.operator, result, value)
                return result
            with source.block(f"if {value} < {result} or ({value} == {result} and {slot} < {best})"):
                source.line(f"{result}, {best} = {value}, {slot}")
        return best

    @contextmanager
    def search(self, among: Selector) -> Iterator[str]:
        """A loop through those who are near or linked. The conditions are left to the caller."""
        source, species = self.source, among.who.species
        with ExitStack() as stack:
            if among.radius is not None:
                slot, distance = self._near(among, among.radius, stack)
                stack.enter_context(self.binding(own.Distance(among.span, among.who), distance))
            else:
                found = link(among.conditions, among.who)
                assert found, "the schedule has checked that"
                known = self.value(found.value)
                stack.enter_context(
                    source.block(f"for {(slot := source.name())} in range(max({known}, 0), {known} + 1)")
                )
                if found.attribute:
                    slot = self._walk((species, found.attribute), slot, stack)
            stack.enter_context(self.binding(among.who, slot))
            yield slot

    def _walk(self, chain: tuple[str, str], key: str, stack: ExitStack) -> str:
        source = self.source
        following = source.let(f"np.int64({source.pointer('i32', 'heads', chain)}[{key}])")
        stack.enter_context(source.block(f"while {following} >= 0"))
        slot = source.let(following)
        source.line(f"{following} = np.int64({source.pointer('i32', 'nodes', chain)}[2 * {slot}])")
        return slot

    def distance(self, species: str, slot: str, centre: Sequence[str]) -> str:
        position = self.plan.system.species[species].position
        offsets = [f"{self.column(species, name)}[{slot}] - {x}" for name, x in zip(position, centre, strict=True)]
        norm = self.source.constant("norm", species)
        return self.source.let(f"length({norm}, {', '.join([*offsets, '0.0', '0.0'][:3])})")

    def _near(self, among: Selector, reach: Expr, stack: ExitStack) -> tuple[str, str]:
        source, species = self.source, self.plan.system.species[among.who.species]
        chain, centre, radius = (species.name, ""), [self.value(each) for each in among.centre], self.value(reach)
        side = source.once(f"{source.pointer('i64', 'chain', chain)}[{at.SIDE}]")
        geometry, cells = source.pointer("f64", "geometry", chain), []
        for axis, middle in enumerate((centre * 2)[:2]):  # a line lies along the grid's first row
            origin, scale = (source.once(f"{geometry}[{2 * axis + k}]") for k in range(2))
            ends = [f"cell({middle} {sign} {radius} * 1.000001, {origin}, {scale}, {side})" for sign in "-+"]
            cells.append((source.let(ends[0]), source.let(ends[1])))
        column, row = source.name(), source.name()
        stack.enter_context(source.block(f"for {row} in range({cells[1][0]}, {cells[1][1]} + 1)"))
        stack.enter_context(source.block(f"for {column} in range({cells[0][0]}, {cells[0][1]} + 1)"))
        slot = self._walk(chain, f"{row} * {side} + {column}", stack)
        distance = self.distance(species.name, slot, centre)
        source.line(f"if not {distance} <= {radius}: continue")
        if self.several:
            source.line(f"if {self.column(species.name, HERE)}[{slot}] != {self.environment}: continue")
        return slot, distance
