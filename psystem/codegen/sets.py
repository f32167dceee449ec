"""Finds the candidates of a set: through a reference, links, a distance, or the values that its members must have."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from psystem.codegen import layout as at
from psystem.codegen import space, times
from psystem.codegen.finder import finder
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index, member, renamed
from psystem.codegen.keys import group_of
from psystem.codegen.shortcuts import Shortcut
from psystem.compile.finding import equalities, link, links, roster
from psystem.compile.schedule import reads_distance
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import HERE, Get, Selector, Who, whom


@dataclass(frozen=True)
class Search:
    """A set, taken apart. It is `one` individual, or else the group of an `index` that has the `given` values.

    The `guards` hold for all of its members or for none. The `rest` is tested for each candidate.
    """

    among: Selector
    guards: tuple[Expr, ...]
    rest: tuple[Expr, ...]
    one: Expr | None = None
    index: Index | None = None
    given: tuple[Expr, ...] = ()


@dataclass(frozen=True)
class Candidates:
    """`at` gives the slot and the link at a rank. Those of an index stand from `first` on in its `group`."""

    search: Search
    count: str
    at: Callable[[str], tuple[str, str]]
    group: str = ""
    first: str = ""
    centre: Sequence[str] = ()


def is_count(expr: own.Survey) -> bool:
    return expr.operator == "sum" and expr.body == ir.Number(expr.span, 1)


def implied(emit: Emitter, among: Selector) -> tuple[Expr, ...]:
    """Its conditions, and that its members are in one environment, unless something else leads to them."""
    who, span = among.who, among.span
    conditions = tuple(part for test in among.conditions for part in ir.conjuncts(test))
    if among.radius or among.via or link(conditions, who) or not emit.several:
        return conditions
    return Operation(span, "==", (Get(span, who, who.species, HERE), among.beside or ir.Here(span))), *conditions


def somebody(conditions: Sequence[Expr], who: Who) -> list[Expr]:
    """Nobody shares `none`."""
    shared = (each.value for each in links(conditions, who) if each.attribute and not isinstance(each.value, Who))
    return [Operation(value.span, "!=", (value, own.Nobody(value.span))) for value in shared]


def analyse(emit: Emitter, among: Selector, conditions: Sequence[Expr], *, counts: bool = False) -> Search:
    """If it only `counts`, its index has no members, and may read through references."""
    facts, who = emit.facts, among.who
    inner = {who, among.via.link} if among.via else {who}
    guards = tuple(t for t in conditions if not (whom(t) & inner or reads_distance(t)) and facts.is_safe_test(t))
    rest = [test for test in conditions if test not in guards]
    if among.via or (among.radius and facts.species[who.species].grid):
        return Search(among, guards, tuple(rest))
    keys: list[tuple[Expr, Expr]] = []
    if not among.radius:
        first = link(rest, who)
        if first and not first.attribute:
            rest.remove(first.test)
            return Search(among, guards, (*rest, *somebody(rest, who)), one=first.value)
        for test, mine, given in equalities(rest, who):
            is_safe = facts.is_safe(given) or not (first or keys or any(not whom(t) & inner for t in rest))
            is_plain = is_safe and not (facts.may_be_undefined(given) or has_slack(emit, mine, given))
            is_key = (first and test is first.test) or (is_plain and facts.is_static(mine, who))
            if is_key and not facts.is_static(test, who) and test in rest:
                keys.append((mine, given))
                rest.remove(test)
        rest += somebody(rest, who)
    follows = counts and facts.uses(Shortcut.FOLLOWED_COUNT) and not emit.loading
    kept = [test for test in rest if facts.is_static(test, who, through_references=follows)]
    if among.radius:  # only if they may well be few
        kept = kept if roster(kept, who, facts.species) else []
    kept = kept if facts.uses(Shortcut.FILTERED_INDEX) else []
    one = member(who.span, who.species)
    index = Index(
        one,
        at.COUNTED if counts else at.GROUPED,
        renamed(tuple(mine for mine, _ in keys), who, one),
        renamed(tuple(dict.fromkeys(kept)), who, one),
        is_spatial=bool(among.radius),
        is_observed=emit.is_observing,
    )
    return Search(among, guards, tuple(t for t in rest if t not in kept), None, index, tuple(v for _, v in keys))


def has_slack(emit: Emitter, *sides: Expr) -> bool:
    """Ids are whole, though they are stored as times are."""
    timed = (each for each in sides if not (isinstance(each, Get) and each.name == own.ID))
    return bool(times.slack(timed, emit.facts.species, lambda _: ""))


def use(emit: Emitter, index: Index) -> Index:
    """Has it brought up to date before this code runs."""
    emit.used |= dict.fromkeys((*emit.context.indexes.add(index).after, index))
    return index


def candidates(emit: Emitter, search: Search) -> Candidates:
    """The guards are evaluated first, and then nothing else is if they fail."""
    source, among = emit.source, search.among
    if among.radius:
        found = _near(emit, search, among.radius)
    elif among.via:
        found = _linked(emit, search, among.via)
    elif search.one:
        slot = emit.value(search.one)
        found = Candidates(search, source.let(f"np.int64({slot} >= 0)"), lambda _: (slot, "-1"))
    else:
        assert search.index
        found = _grouped(emit, search, search.index)
    if not search.guards:
        return found
    return replace(found, count=source.let(f"{found.count} if {emit.all_hold(search.guards)} else 0"))


def _group(emit: Emitter, index: Index, group: str) -> tuple[str, str, str]:
    """Its members, where it starts among them, and its size."""
    groups, members = (emit.source.pointer("i32", "index", use(emit, index), part) for part in ("groups", "members"))
    first, count = (emit.source.let(f"np.int64({groups}[2 * {group} + {k}])") for k in range(2))
    return members, first, count


def _grouped(emit: Emitter, search: Search, index: Index) -> Candidates:
    if not (index.keys or index.conditions or emit.is_mortal(index.species)):
        return Candidates(search, emit.source.let(emit.size(index.species)), lambda rank: (rank, "-1"), "0", "0")
    group = group_of(emit, use(emit, index), search.given)
    members, first, count = _group(emit, index, group)
    return Candidates(search, count, lambda rank: (f"np.int64({members}[{first} + {rank}])", "-1"), group, first)


def ends_of(emit: Emitter, link_: Who) -> list[tuple[Get, Get, tuple[Expr, ...]]]:
    """For each direction: the near end, the far end, and what makes it a link at all."""
    span, species = link_.span, emit.facts.species[link_.species]
    one, other = (Get(span, link_, species.name, name, refers=True) for name in species.ends)
    are_two = Operation(span, "!=", (one, other))
    return [(a, b, (Operation(span, "!=", (b, own.Nobody(span))), are_two)) for a, b in ((one, other), (other, one))]


def _linked(emit: Emitter, search: Search, via: own.Via) -> Candidates:
    source, origin, sides = emit.source, emit.value(via.origin), []
    for near, far, tests in ends_of(emit, one := member(via.span, via.link.species)):
        index = Index(one, keys=(near,), conditions=tests, is_observed=emit.is_observing)
        sides.append((*_group(emit, index, origin), emit.column(one.species, far.name)))

    def at_rank(rank: str) -> tuple[str, str]:
        link_, slot = source.name(), source.name()
        for head, (members, first, _, ends), passed in zip(
            (f"if {rank} < {sides[0][2]}", "else"), sides, ("0", sides[0][2]), strict=True
        ):
            with source.block(head):
                source.line(f"{link_} = np.int64({members}[{first} + {rank} - {passed}])")
                source.line(f"{slot} = np.int64({ends}[{link_}])")
        return slot, link_

    return Candidates(search, source.let(f"{sides[0][2]} + {sides[1][2]}"), at_rank)


def _near(emit: Emitter, search: Search, reach: Expr) -> Candidates:
    source, among, name = emit.source, search.among, search.among.who.species
    centre, radius = [emit.value(each) for each in among.centre], emit.value(reach)
    emit.doubt_undefined([*among.centre, reach], among.span, "this search finds nobody")
    where, function = emit.place_of(among.beside), finder(emit, name, search.index and use(emit, search.index))
    query, listed = emit.scratch("f64", "query"), emit.scratch("i32", "list", emit.depth)

    def find(point: Sequence[str], out: str, environment: str) -> str:
        source.line("; ".join(f"{query}[{k}] = {value}" for k, value in enumerate((radius, *point))))
        return f"call({function}, address({query}), address({out}), {environment})"

    if search.index or not (emit.facts.uses(Shortcut.STENCIL) and emit.facts.follows_the_clock(reach)):
        count = source.let(find(centre, listed, where))
        return Candidates(search, count, lambda rank: (f"np.int64({listed}[{rank}])", "-1"), centre=centre)
    width, height = (source.once(f"np.int64({emit.value(size)})") for size in emit.facts.species[name].grid)
    with source.at_the_top():  # the neighbours of the first cell that has them all
        edge = source.let(f"np.int64(lesser(greater(np.float64({radius}), 0.0), 1e9))")
        stencil = emit.scratch("i32", "list", id(source), source.name())
        size = source.let("np.int64(-1)")
        with source.block(f"if 2 * {edge} < min({width}, {height}) and {edge} < 32 and {emit.size(name)} > 0"):
            source.line(f"{size} = {find([edge, edge], stencil, '0')}")
    x, y = (source.let(f"np.int64({value})") for value in centre)
    is_inner = f"({x} == {centre[0]}) & ({y} == {centre[1]}) & ({size} >= 0) & ({x} >= {edge}) & ({y} >= {edge})"
    slots, count = source.let(stencil), source.let(size)
    base = source.let(f"({where} * {height} + {y} - {edge}) * {width} + {x} - {edge}")
    is_made = f" & ({where} * {height} * {width} < {emit.size(name)})" * bool(emit.loading)
    with source.block(f"if not ({is_inner} & ({x} < {width} - {edge}) & ({y} < {height} - {edge}){is_made})"):
        source.line(f"{slots}, {base}, {count} = {listed}, 0, {find(centre, listed, where)}")
    return Candidates(search, count, lambda rank: (f"{base} + np.int64({slots}[{rank}])", "-1"), centre=centre)


@contextmanager
def looking_at(emit: Emitter, found: Candidates, slot: str, link_: str) -> Iterator[None]:
    among, outer = found.search.among, dict(emit.distances)
    with ExitStack() as stack:
        stack.enter_context(emit.binding(among.who, slot))
        if among.via:
            stack.enter_context(emit.binding(among.via.link, link_))
        if found.centre:
            measure(emit, among.who, among.who, found.centre)
        emit.depth += 1
        yield
        emit.depth -= 1
    emit.distances = outer


def measure(emit: Emitter, name: Who, who: Who, centre: Sequence[str]) -> None:
    """Lets the `distance` of `name` be that of `who` from a point."""
    species, position = emit.facts.species[who.species], emit.facts.position(who)
    emit.distances[name] = lambda: space.distance(emit, species, [emit.value(x) for x in position], centre)


@contextmanager
def at_rank(emit: Emitter, found: Candidates, rank: str) -> Iterator[tuple[str, str]]:
    slot, link_ = found.at(rank)
    slot = slot if slot.isidentifier() else emit.source.let(slot)
    with looking_at(emit, found, slot, link_):
        yield slot, link_


@contextmanager
def members(emit: Emitter, found: Candidates) -> Iterator[tuple[str, str]]:
    """A loop through those who meet all conditions."""
    with emit.source.loop(found.count) as rank, at_rank(emit, found, rank) as (slot, link_):
        emit.keep_if(found.search.rest)
        yield slot, link_


def excluded(search: Search) -> tuple[Expr | None, tuple[Expr, ...]]:
    """The one individual whom a condition leaves out, as `other` does, and the remaining conditions."""
    who = search.among.who
    for test in search.rest:
        if isinstance(test, Operation) and test.operator == "!=":
            sides = [x.of if isinstance(x, Get) and x.name == own.ID else x for x in test.operands]
            if all(isinstance(x, Who) and x.species == who.species for x in sides) and sides.count(who) == 1:
                return sides[sides[0] == who], tuple(each for each in search.rest if each is not test)
    return None, search.rest


def is_member(emit: Emitter, found: Candidates, slot: str) -> str:
    """Whether an individual is among the candidates of a group."""
    if (index := found.search.index) not in emit.used:
        return f"({found.count} > 0)"
    return f"({emit.source.pointer('i32', 'index', index, 'keys')}[{slot}] == {found.group}) & ({found.count} > 0)"
