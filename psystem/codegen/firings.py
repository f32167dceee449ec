"""Draws one rule of a block, and computes what its firing does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from psystem.codegen import bounds
from psystem.codegen import layout as at
from psystem.codegen.drivers import is_timed
from psystem.codegen.formulas import Emitter
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Check
from psystem.compile.schedule import Block
from psystem.ir import expr as ir
from psystem.ir.expr import Expr
from psystem.ir.individuals import COPY, HERE, Act, Attribute, Change, Serial
from psystem.ir.model import Term

_LARGEST = {"flag": 1, "integer": 2**31 - 1}
MAX_INDIVIDUALS = 2**30  # of one species, since slots and the cells of an index are numbered in 32 bits
Values = dict[str, str]  # the code for each attribute


@dataclass(frozen=True)
class Effects:
    """Of one firing, without its births. `makes` has the address of each count, and what is added to it."""

    changes: list[tuple[Change, Values]]
    makes: list[tuple[str, str]]


def is_due(emit: Emitter, block: Block) -> str:
    """Whether the conditions hold that are the same for all."""
    act = block.acts[0]
    general = [] if is_cohort(act) else [test for test in act.conditions if emit.facts.is_general(test)]
    due = emit.source.let(emit.all_hold(general))
    emit.source.line(f"{emit.source.pointer('i64', 'due', act.label)}[0] = np.int64({due})")
    return due


def is_cohort(act: Act) -> bool:
    return bool(act.amount and not act.subject)


def own_conditions(emit: Emitter, act: Act) -> tuple[Expr, ...]:
    return () if is_cohort(act) else tuple(test for test in act.conditions if not emit.facts.is_general(test))


def set_limits(emit: Emitter, act: Act) -> None:
    if act.limit:
        source = emit.source
        with environments(emit, act):
            limit = emit.limit(act.limit)
            source.line(f"{source.pointer('i64', 'limits', act.label)}[{emit.environment}] = {limit}")


@contextmanager
def environments(emit: Emitter, act: Act) -> Iterator[None]:
    """A loop through them, for what has no subject."""
    places = emit.source.loop(emit.source.field(at.ENVIRONMENTS))
    with places as emit.environment, emit.binding(Serial(act.span), f"np.float64({emit.environment})"):
        yield
    emit.environment = "0"


def limit_of(emit: Emitter, act: Act) -> str:
    """The address of the number of firings that are left, or 0."""
    if act.subject and act.amount:
        return f"{emit.source.argument('header')} + {8 * at.QUOTA}"
    return f"{emit.source.argument('limits', act.label)} + 8 * {emit.environment}" if act.limit else "0"


def chances(emit: Emitter, block: Block) -> list[str]:
    """The running sums of the probabilities."""
    source, sums = emit.source, ["0.0"]
    if period := block.acts[0].period:
        for formula in filter(None, (act.probability for act in block.acts)):
            rate = emit.value(formula)
            check = Check("bad-rate", formula.span, "this rate is {:g}", "a rate is a finite number of at least 0")
            sums.append(source.let(f"{sums[-1]} + {source.require(f'-1e-12 <= {rate} < np.inf', check, rate)}"))
        leaving = source.let(_leaving(emit, sums[-1], period))
        return [*(source.let(f"{each} / max({sums[-1]}, 1e-300) * {leaving}") for each in sums[1:-1]), leaving]
    for act in block.acts:
        if act.probability is None:
            return [*sums[1:], "1.0"]
        chance, span = emit.value(act.probability), act.probability.span
        check = Check("bad-probability", span, "this probability is {:g}", "it lies between 0 and 1")
        sums.append(source.let(f"{sums[-1]} + {source.require(f'-1e-9 <= {chance} <= 1 + 1e-9', check, chance)}"))
        if len(sums) > 2:
            check = Check("block-sum", span, "the block's probabilities sum to {:g}", "they may not pass 1")
            source.require(f"{sums[-1]} <= 1 + 1e-6", check, sums[-1])
    return sums[1:]


def _leaving(emit: Emitter, rate: str, period: Expr) -> str:
    return f"leaving({rate} * {emit.value(period)} / {emit.source.field(at.PER_DAY)})"


def _is_general(emit: Emitter, block: Block) -> bool:
    return all(act.probability is None or emit.facts.follows_the_clock(act.probability) for act in block.acts)


def chances_of_all(emit: Emitter, block: Block) -> list[str] | None:
    """Those that are the same for all, to be computed before a loop."""
    return chances(emit, block) if _is_general(emit, block) and not block.is_sure else None


def may_thin(emit: Emitter, block: Block) -> bool:
    if block.is_sure or not emit.facts.uses(Shortcut.THINNING):
        return False
    formulas = [act.probability for act in block.acts]
    is_worth = _is_general(emit, block) or not is_timed(emit, block.acts[0].conditions)
    return is_worth and all(each and bounds.can_bound(emit, each) for each in formulas)


def upper_bound(emit: Emitter, block: Block, rare: float) -> str:
    """Of the chance that some rule is drawn, if that is `rare`, and else 1."""
    intervals = [bounds.interval(emit, act.probability) for act in block.acts if act.probability]
    most = " + ".join(f"{each}[1]" for each in intervals)
    total = emit.source.let(_leaving(emit, f"({most})", period) if (period := block.acts[0].period) else most)
    is_sound = " and ".join(f"{each}[0] >= -1e-12" for each in intervals)
    return emit.source.let(f"{total} * (1 + 1e-9) if {is_sound} and {total} < {rare} else 1.0")


def drawn(
    emit: Emitter, block: Block, drawers: Sequence[str], scale: str = "1.0", known: list[str] | None = None
) -> str:
    """The number of the block's rule that is drawn, which is past the last if none is.

    `scale` is the chance with which this candidate was looked at in the first place.
    """
    if block.is_sure:
        return "0"
    source, key = emit.source, emit.stream(block.acts[0].label + " choice")
    for each in drawers:
        key = f"stir({key}, {each})"
    *inner, total = known or chances(emit, block)
    chosen = source.let(str(len(block.acts)))
    with source.block(f"if {total} > 0"):
        u = source.let(f"{scale} * unit({key})")
        source.line(f"if {u} < {total}: {chosen} = {' + '.join(['0', *(f'np.int64({u} >= {x})' for x in inner)])}")
    return chosen


def count_of(emit: Emitter, formula: Expr, least: str = "0", most: str = "9e18") -> str:
    limits = f"of at least {least}" if most == "9e18" else f"from {least} to {int(most):,}"
    check = Check("bad-count", formula.span, "this count is {:g}", f"it must be a whole number {limits}")
    return emit.source.let(f"{least} + {emit.whole(formula, least, most, check)}")


def _address(emit: Emitter, term: Term) -> str:
    """Of the count of an object."""
    source, family = emit.source, emit.plan.system.families[term.family]
    cell = emit.cell(term.indices, family.axes, f"`{family.name}`")
    place = f"{source.pointer('i64', 'places', term.family, term.region)}[{cell}]"
    where = emit.cell([term.target], [ir.Environments(term.span)], "a target") if term.target else emit.environment
    lane = f"({place} * {source.field(at.ENVIRONMENTS)} + {where}) * {source.field(at.RUNS)}"
    return source.let(f"{source.argument('counts')} + 8 * {lane}")


def stock(emit: Emitter, term: Term, least: str = "0") -> tuple[str, str]:
    """The address of the count of an object, and how many are needed."""
    return _address(emit, term), count_of(emit, term.count, least)


def effects(emit: Emitter, act: Act) -> Effects:
    changes = [(change, values(emit, change)) for change in act.changes if change.who]
    return Effects(changes, [(_address(emit, term), count_of(emit, term.count)) for term in act.makes])


def births(emit: Emitter, act: Act) -> list[tuple[Change, str]]:
    """Each with its number."""
    born = (change for change in act.changes if not change.who)
    return [(each, count_of(emit, each.count, most=str(MAX_INDIVIDUALS)) if each.count else "1") for each in born]


@contextmanager
def copies(emit: Emitter, change: Change, count: str) -> Iterator[Values]:
    """A loop through the newborns of one `new`."""
    if not change.count:
        yield values(emit, change)
        return
    with (
        emit.source.loop(f"{count} + 1", "1") as copy,
        emit.binding(ir.Variable(change.span, COPY), f"np.float64({copy})"),
    ):
        yield values(emit, change)


def values(emit: Emitter, change: Change) -> Values:
    attributes = emit.facts.species[change.species].attributes
    return {name: emit.source.let(_value(emit, value, attributes[name])) for name, value in change.values}


def _value(emit: Emitter, value: Expr, attribute: Attribute) -> str:
    name = attribute.name
    if attribute.domain and name != HERE and emit.is_member(value, attribute.domain):
        return emit.value(value)
    if attribute.domain:
        position = emit.cell([value], [attribute.domain], f"`{name}`")
        return position if name == HERE else f"{emit.bounds(attribute.domain)[0]} + {position}"
    if largest := _LARGEST.get(attribute.storage):
        least, size = -largest if largest > 1 else 0, emit.facts.magnitude(value)
        is_test = (
            isinstance(value, ir.Operation) and size == 1 and value.operator not in ("neg", "+", "*", "min", "max")
        )
        if is_test or (least and size is not None and size <= largest):
            return emit.value(value)
        hint = f"it holds a whole number from {least:,} to {largest:,}"
        check = Check("type", value.span, f"`{name}` cannot be {{:g}}", hint)
        return f"{least} + {emit.whole(value, str(least), str(largest), check)}"
    return emit.value(value) if attribute.storage in ("state", "reference") else defined(emit, value, attribute)


def defined(emit: Emitter, expr: Expr, attribute: Attribute | None = None) -> str:
    value = emit.value(expr)
    if isinstance(expr, ir.Number) and abs(expr.value) < 1e38:
        return value
    return emit.source.require(storable(value, attribute), undefined(expr, attribute), value)


def storable(value: str, attribute: Attribute | None) -> str:
    return f"abs({value}) < 3.4e38" if attribute and attribute.storage == "real32" else f"{value} == {value}"


def undefined(expr: Expr, attribute: Attribute | None) -> Check:
    hint = "it divides by zero, or takes the mean of nobody or the like; treat that apart: `a if condition else b`"
    narrow = ", or is too large for a `real32`," if attribute and attribute.storage == "real32" else ""
    return Check("bad-number", expr.span, f"this has no value{narrow} for one individual", hint)
