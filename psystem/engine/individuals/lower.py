"""Lowers a phase, or a census, to the source of one function.

A phase has two stages. MATCH finds the firings and proposes a record for each; EVALUATE computes the new values of
those that won. A phase whose rules only recompute real attributes of single individuals also has a sweep, which
writes in place, in a loop that vectorises.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from psystem.compile.plan import Plan
from psystem.compile.schedule import Block, Phase, Roster
from psystem.engine.individuals import layout as at
from psystem.engine.individuals.emit import Emitter
from psystem.engine.individuals.source import Check, Source, Unit
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import Varies
from psystem.ir.expr import Expr
from psystem.ir.individuals import HERE, Act, Census, Selector, Who, whom
from psystem.ir.model import Term

_RARE = 0.05  # below this chance, it is faster to jump to the next firing than to draw for each individual
_AHEAD = 6
_LARGEST = {"flag": 1, "integer": 2**31 - 1}


def sweeps(phase: Phase, plan: Plan) -> bool:
    def is_local(act: Act) -> bool:
        plain = act.subject and not (act.partner or act.takes or act.removes or act.makes or act.amount)
        reads_own = all(
            not isinstance(p, own.Survey) and (not isinstance(p, own.Get) or p.of == act.subject) for p in ir.walk(act)
        )
        stored = (
            (c, plan.system.species[c.species].attributes[name].storage) for c in act.changes for name, _ in c.values
        )
        is_sure = act.probability == ir.Number(act.span, 1)
        return bool(
            plain and reads_own and is_sure and all(c.who and storage in ("real", "time") for c, storage in stored)
        )

    return all(is_local(act) for block in phase for act in block.acts)


def lower_phase(phase: Phase, plan: Plan) -> Unit:
    return _Lowering(plan, Source(phase[0].acts[0].span)).phase(phase)


def lower_census(census: Census, plan: Plan) -> Unit:
    return _Lowering(plan, Source(census.span)).census(census)


class _Lowering(Emitter):
    def phase(self, phase: Phase) -> Unit:
        source = self.source
        source.line("visited = 0")
        with source.block(f"if stage == {at.EVALUATE}"):
            self._evaluate([act for block in phase for act in block.acts])
            source.line("return 0")
        due = [self._is_due(block) for block in phase]
        if sweeps(phase, self.plan):
            dense = " or ".join(f"({flag} and {self._is_dense(block)})" for flag, block in zip(due, phase, strict=True))
            with source.block(f"if {source.argument('may sweep')} and ({dense})"):
                for species in dict.fromkeys(block.driver.species for block in phase if block.driver):
                    self._sweep(
                        species,
                        [
                            (b, flag)
                            for b, flag in zip(phase, due, strict=True)
                            if b.driver and b.driver.species == species
                        ],
                    )
                source.line("return visited")
        for block, flag in zip(phase, due, strict=True):
            with source.block(f"if {flag}"):
                self._match(block)
        source.line("return visited")
        return source.finish()

    def census(self, census: Census) -> Unit:
        """`stage` is the cell, whose variables the function finds in an array. The results are by environment."""
        source, survey = self.source, census.survey
        source.line("visited = 0")
        self._bind_variables(census.by)
        out = source.pointer("f64", "results")
        who, conditions = survey.among.who, survey.among.conditions
        roster = self.plan.schedule.roster(conditions, who)
        is_count = survey.operator == "sum" and survey.body == ir.Number(survey.span, 1) and not survey.among.radius
        if is_count and not self.several and conditions == (roster.settled if roster else ()):
            vacant = f"{source.pointer('i64', 'species', who.species)}[{at.VACANT}]"
            source.line(f"{out}[0] = {self._listed(roster) if roster else f'{self.size(who.species)} - {vacant}'}")
            source.line("return 0")
            return source.finish()
        with self._drivers(who, roster):
            self.keep_if(survey.among.conditions)
            if survey.among.radius is not None:
                self._keep_within(survey.among, survey.among.radius)
            self.accumulate(survey.operator, f"{out}[{self.environment}]", self.value(survey.body))
        source.line("return visited")
        return source.finish()

    def _keep_within(self, among: Selector, radius: Expr) -> None:
        species, slot = self.plan.system.species[among.who.species], self.bound[among.who]
        pairs = zip(species.position, among.centre, strict=True)
        offsets = [f"{self.column(species.name, name)}[{slot}] - {self.value(middle)}" for name, middle in pairs]
        distance = self.source.let(
            f"length({self.source.constant('norm', species.name)}, {', '.join([*offsets, '0.0', '0.0'][:3])})"
        )
        self.bound[own.Distance(among.span, among.who)] = distance
        self.source.line(f"if not {distance} <= {self.value(radius)}: continue")

    def _bind_variables(self, loops: Sequence[ir.Loop]) -> None:
        for number, loop in enumerate(loops):
            self.bound[ir.Variable(loop.span, loop.variable)] = f"{self.source.pointer('f64', 'variables')}[{number}]"

    # ------------------------------------------------------------ finding the firings

    def _is_general(self, expr: Expr | None) -> bool:
        """Whether a formula is the same for all individuals in a step."""
        is_local = self.several and self.plan.values.dependence.varies(expr) & Varies.PLACE
        return not (whom(expr) or is_local or any(isinstance(p, own.Draw | own.Survey) for p in ir.walk(expr)))

    def _conditions(self, block: Block) -> list[Expr]:
        act = block.acts[0]
        return [] if act.amount and not act.subject else list(act.conditions)  # a cohort's have been applied already

    def _is_due(self, block: Block) -> str:
        general = [test for test in self._conditions(block) if self._is_general(test)]
        due = self.source.let("True")
        for test in general:
            with self.source.block(f"if {due}"):
                self.source.line(f"{due} = {self.test(test)}")
        self.source.line(f"if part == 0: {self.source.pointer('i64', 'due', block.acts[0].label)}[0] = {due}")
        return due

    def _is_dense(self, block: Block) -> str:
        return f"16 * ({self._listed(block.roster)}) > {self.size(block.roster.column[0])}" if block.roster else "True"

    def _listed(self, roster: Roster) -> str:
        starts = self.source.pointer("i64", "starts", roster.column)
        return " + ".join(["0", *(f"{starts}[{code + 1}] - {starts}[{code}]" for code in sorted(roster.codes))])

    @contextmanager
    def _drivers(
        self,
        who: Who,
        roster: Roster | None,
        chance: str | None = None,
        site: str = "",
        reads: tuple[object, bool] = ((), False),
    ) -> Iterator[None]:
        """This part's share of the individuals. Given a rare `chance`, part 0 jumps through them all instead."""
        source = self.source
        with ExitStack() as stack:
            ends = "0", self.size(who.species)
            if roster:
                starts, code = source.pointer("i64", "starts", roster.column), source.name()
                stack.enter_context(source.block(f"for {code} in range({max(roster.codes, default=0) + 1})"))
                source.line(f"if not {sum(1 << each for each in roster.codes)} >> {code} & 1: continue")
                ends = source.let(f"{starts}[{code}]"), source.let(f"{starts}[{code} + 1]")
            count = source.let(f"{ends[1]} - {ends[0]}")
            rank, end = (
                source.let(f"{ends[0]} + {count} * part // parts - 1"),
                source.let(f"{ends[0]} + {count} * (part + 1) // parts"),
            )
            if chance:
                with source.block(f"if {chance} < {_RARE}"):
                    source.line(
                        f"{rank}, {end}, {count} = {ends[0]} - 1, {ends[1]} if part == 0 and {chance} > 0 else 0, 0"
                    )
            source.line(f"visited += {count} // parts")
            stack.enter_context(source.block(f"while {rank} + 1 < {end}"))
            source.line(f"{rank} += 1")
            if chance:
                with source.block(f"if {chance} < {_RARE}"):
                    source.line(f"{rank} += gap(stir({self.stream(site + ' gap')}, {rank}), {chance})")
                    source.line(f"if {rank} >= {end}: break")
            slot = source.let(
                f"np.int64({source.pointer('i32', 'members', roster.column)}[{rank}])" if roster else rank
            )
            if roster and not chance:
                self._look_ahead(who, roster, rank, end, *reads)
            if not roster and who.species in self.plan.schedule.mortal:
                source.line(f"if {self.column(who.species, HERE)}[{slot}] < 0: continue")
            stack.enter_context(self.binding(who, slot))
            self._locate(who)
            yield

    def _look_ahead(self, who: Who, roster: Roster, rank: str, end: str, reads: object, searches: bool) -> None:
        """The members of a roster lie all over memory, so what the next ones will read is fetched early."""
        source, position = self.source, self.plan.system.species[who.species].position
        members = source.pointer("i32", "members", roster.column)
        names = dict.fromkeys(part.name for part in ir.walk(reads) if isinstance(part, own.Get) and part.of == who)
        far = source.let(f"{members}[min({rank} + {2 * _AHEAD}, {end} - 1)]")
        for name in names:
            source.line(f"prefetch({self.column(who.species, name)}, {far})")
        if searches:
            # A search around an individual mostly stays in its own cell, and so meets those linked to it.
            heads, nodes, keys = (source.pointer("i32", part, (who.species, "")) for part in ("heads", "nodes", "keys"))
            source.line(f"prefetch({nodes}, 2 * {far}); prefetch({keys}, {far})")
            near = source.let(f"{members}[min({rank} + {_AHEAD}, {end} - 1)]")
            source.line(f"prefetch({heads}, {keys}[{near}])")
            for side in range(2):
                mate = source.let(f"{nodes}[2 * {near} + {side}]")
                source.line(f"prefetch({nodes}, 2 * {mate})")
                for name in position:
                    source.line(f"prefetch({self.column(who.species, name)}, {mate})")

    def _locate(self, who: Who) -> None:
        if self.several:
            self.environment = self.source.let(f"np.int64({self.column(who.species, HERE)}[{self.bound[who]}])")

    def _match(self, block: Block) -> None:
        act, source = block.acts[0], self.source
        conditions = tuple(test for test in self._conditions(block) if not self._is_general(test))
        if block.driver is None:
            self._match_arrivals(block, conditions)
            return
        chances = tuple(each.probability for each in block.acts)
        jumps = (
            not act.partner and all(chance and self._is_general(chance) for chance in chances) and not _is_sure(block)
        )
        total = self._chances(block)[-1] if jumps else None
        among_its_kind = bool(act.radius and block.other and block.other.species == block.driver.species)
        reads = (
            (
                tuple(t for t in conditions if not (block.roster and t in block.roster.settled)),
                chances,
                act.point or (self._position(block.driver) if act.radius else ()),
            ),
            among_its_kind,
        )
        early = _about_one(conditions, block.driver) if block.other else conditions
        with self._drivers(block.driver, block.roster, total, act.label, reads), ExitStack() as stack:
            self.keep_if([test for test in early if not (block.roster and test in block.roster.settled)])
            if block.other and act.subject:
                centre = act.point or self._position(block.driver) if act.radius else ()
                stack.enter_context(self.search(Selector(act.span, block.other, act.conditions, centre, act.radius)))
                if act.radius:
                    self.bound[own.Distance(act.span, act.subject)] = self.bound[own.Distance(act.span, block.other)]
                self._locate(act.subject)
                self.keep_if([test for test in conditions if test not in early])
            assert act.subject
            slots = self.bound[act.subject], self.bound[act.partner] if act.partner else "-1"
            self._propose(block, *slots, source.let(f"{total} if {total} < {_RARE} else 1.0") if total else "1.0")

    def _position(self, who: Who) -> tuple[Expr, ...]:
        return tuple(
            own.Get(who.span, who, who.species, name) for name in self.plan.system.species[who.species].position
        )

    def _match_arrivals(self, block: Block, conditions: Sequence[Expr]) -> None:
        """Firings without a subject: as many as the objects allow, or at the start as the header says."""
        act, source = block.acts[0], self.source
        number, self.environment = source.name(), source.name()
        if act.takes is None:
            source.line(f"{self.environment} = {source.field(at.WHERE)}")
            with source.block(f"for {number} in range({source.field(at.QUOTA)})"):
                self._propose(block, source.let(f"{source.field(at.SERIAL)} + {number}"), "-1", "1.0")
            return
        places = source.field(at.ENVIRONMENTS)
        with source.block(f"for {self.environment} in range({places} if part == 0 else 0)"):
            stock, need = self._stock(act.takes, "1")
            arrivals = source.let(f"i64({stock})[0] // max(1, {need})")
            with source.block(f"if {arrivals} > {source.field(at.RECORD_ROOM)}"):
                source.line(f"i64({source.header})[{at.RECORD_COUNT}] = {arrivals}; return 0")
            with source.block(f"for {number} in range({arrivals})"):
                serial = source.let(f"{number} * {places} + {self.environment}")
                with self.binding(own.Serial(act.span), serial):
                    self.keep_if(conditions)
                    self._propose(block, serial, "-1", "1.0")

    def _chances(self, block: Block) -> list[str]:
        """The running sums of the probabilities."""
        source, sums = self.source, ["0.0"]
        for act in block.acts:
            if act.probability is None:
                return [*sums[1:], "1.0"]
            chance = self.value(act.probability)
            check = Check(
                "bad-probability", act.probability.span, "this probability is {:g}", "it lies between 0 and 1"
            )
            sums.append(source.let(f"{sums[-1]} + {source.require(f'-1e-9 <= {chance} <= 1 + 1e-9', check, chance)}"))
            if len(sums) > 2:
                check = Check(
                    "block-sum", act.probability.span, "the block's probabilities sum to {:g}", "they may not pass 1"
                )
                source.require(f"{sums[-1]} <= 1 + 1e-6", check, sums[-1])
        return sums[1:]

    def _propose(self, block: Block, subject: str, partner: str, scale: str) -> None:
        """`scale` is the chance with which the individual was looked at in the first place."""
        act, source = block.acts[0], self.source
        rule = source.let(source.argument("rule", act.label))
        if not _is_sure(block):
            key = f"stir({self.stream(act.label + ' choice')}, {subject})"
            drawn = source.let(f"{scale} * unit({f'stir({key}, {partner})' if act.meets else key})")
            *inner, total = self._chances(block)
            source.line(f"if {drawn} >= {total}: continue")
            source.line(f"{rule} += {' + '.join(['0', *(f'({drawn} >= {each})' for each in inner)])}")
        stock, need = self._stock(act.takes, "0") if act.takes else ("0", "0")
        if act.subject and act.amount:
            stock, need = f"{source.header} + {8 * at.QUOTA}", "1"
        if need != "0":
            source.line(f"if i64({stock})[0] < {need}: continue")
        priority = self._defined(act.priority) if act.priority else "0.0"
        ticket = self.stream(act.label + " ticket")
        fields = source.header, rule, subject, partner, self.environment, ticket, priority, stock, need
        source.line(f"propose({', '.join(fields)})")

    def _cell(self, term: Term) -> str:
        """The place of an object in the flattened counts."""
        source, family = self.source, self.plan.system.families[term.family]
        cell = self.cell(term.indices, family.axes, f"`{family.name}`")
        place = f"{source.pointer('i64', 'places', term.family, term.region)}[{cell}]"
        where = self.cell([term.target], [ir.Environments(term.span)], "a target") if term.target else self.environment
        return source.let(f"{place} * {source.field(at.ENVIRONMENTS)} + {where}")

    def _count(self, term: Term, least: str) -> str:
        check = Check(
            "bad-count", term.count.span, "this count is {:g}", f"it must be a whole number of at least {least}"
        )
        return self.source.let(f"{least} + {self.whole(term.count, least, '9e18', check)}")

    def _stock(self, term: Term, least: str) -> tuple[str, str]:
        return self.source.let(f"{self.source.argument('counts')} + 8 * {self._cell(term)}"), self._count(term, least)

    # ------------------------------------------------------------ computing the new values

    def _defined(self, expr: Expr) -> str:
        value = self.value(expr)
        return self.source.require(f"{value} == {value}", _undefined(expr), value)

    def _evaluate(self, acts: Sequence[Act]) -> None:
        source = self.source
        winners, winner = source.field(at.WINNERS), source.name()
        with source.block(f"for {winner} in range({winners} * part // parts, {winners} * (part + 1) // parts)"):
            record = source.let(
                f"i64({source.field(at.RECORDS)} + {8 * at.RECORD_SIZE} * i64({source.field(at.ORDER)})[{winner}])"
            )
            out = source.let(f"f64({source.field(at.VALUES)} + 8 * {source.field(at.WIDTH)} * {winner})")
            self.environment = source.let(f"{record}[{at.ENVIRONMENT}]")
            for act in acts:
                with source.block(f"if {record}[{at.RULE}] == {source.argument('rule', act.label)}"):
                    subject, partner = source.let(f"{record}[{at.SUBJECT}]"), source.let(f"{record}[{at.PARTNER}]")
                    self.bound = {
                        act.subject: subject,
                        act.partner: partner,
                        own.Serial(act.span): f"np.float64({subject})",
                    }
                    self._bind_variables(act.loops)
                    if act.radius and act.subject and act.partner:
                        centre = act.point or self._position(act.partner)
                        self._keep_within(
                            Selector(act.span, act.subject, (), centre), ir.Number(act.span, float("inf"))
                        )
                    for number, value in enumerate(self._values(act)):
                        source.line(f"{out}[{number}] = {value}")
        self.bound, self.environment = {}, "0"

    def _values(self, act: Act) -> Iterator[str]:
        """In the order of the rule's operations."""
        for change in act.changes:
            for name, value in change.values:
                attribute = self.plan.system.species[change.species].attributes[name]
                if attribute.domain:
                    position = self.cell([value], [attribute.domain], f"`{name}`")
                    yield position if name == HERE else f"{self.bounds(attribute.domain)[0]} + {position}"
                elif largest := _LARGEST.get(attribute.storage):
                    least = -largest if largest > 1 else 0
                    check = Check(
                        "type",
                        value.span,
                        f"`{name}` cannot be {{:g}}",
                        f"it holds a whole number from {least:,} to {largest:,}",
                    )
                    yield f"{least} + {self.whole(value, str(least), str(largest), check)}"
                else:
                    yield self._defined(value)
        for term in act.makes:
            yield from (self._cell(term), self._count(term, "0"))

    def _sweep(self, species: str, blocks: Sequence[tuple[Block, str]]) -> None:
        source, size, slot = self.source, self.size(species), self.source.name()
        acts = [(block.acts[0], due) for block, due in blocks]
        written = [
            (act, due, name, value) for act, due in acts for change in act.changes for name, value in change.values
        ]
        flags = [source.let("0") for _ in written]
        with (
            source.block(f"for {slot} in range({size} * part // parts, {size} * (part + 1) // parts)"),
            ExitStack() as stack,
        ):
            stack.enter_context(self.binding(who := Who(source.unit.span, "subject", species), slot))
            if species in self.plan.schedule.mortal:
                source.line(f"if {self.column(species, HERE)}[{slot}] < 0: continue")
            self._locate(who)
            for read in dict.fromkeys(p for act, _ in acts for p in ir.walk(act) if isinstance(p, own.Get)):
                self.value(read)  # loads outside all branches let the compiler vectorise
            new = {name: source.let(self.value(own.Get(who.span, who, species, name))) for _, _, name, _ in written}
            for act, due in acts:
                tests = [test for test in act.conditions if not self._is_general(test)]
                with ExitStack() as guarded:
                    guarded.enter_context(source.block(f"if {due}"))
                    for test in tests:
                        guarded.enter_context(source.block(f"if {self.test(test)}"))
                    for (owner, _, name, value), flag in zip(written, flags, strict=True):
                        if owner is act:
                            source.line(f"{new[name]} = {self.value(value)}")
                            source.line(f"{flag} |= {new[name]} != {new[name]}")
            for name, value_code in new.items():
                source.line(f"{self.column(species, name)}[{slot}] = {value_code}")
        for (*_, value), flag in zip(written, flags, strict=True):
            with source.block(f"if {flag}"):
                source.fail(_undefined(value), "np.nan")
        source.line(f"visited += {size} // parts")
        if set(new) & set(self.plan.system.species[species].position):
            source.line(f"{source.pointer('i64', 'stale', species)}[0] = 1")
        self.environment = "0"


def _undefined(expr: Expr) -> Check:
    hint = "it divides by zero, or takes the mean of nobody or the like; treat that apart: `a if condition else b`"
    return Check("bad-number", expr.span, "this has no value for one individual", hint)


def _is_sure(block: Block) -> bool:
    return block.acts[0].probability in (None, ir.Number(block.acts[0].span, 1))


def _about_one(conditions: Sequence[Expr], who: Who) -> list[Expr]:
    """The conditions that can be tested before the other individual is sought. One that may fail or is costly waits."""
    early, guarded = [], False
    for test in conditions:
        parts = list(ir.walk(test))
        is_own = whom(test) <= {who} and not any(isinstance(part, own.Distance) for part in parts)
        waits = any(isinstance(p, own.Survey) or (isinstance(p, own.Get) and not isinstance(p.of, Who)) for p in parts)
        if is_own and not (waits and guarded):
            early.append(test)
        guarded |= not is_own and who in whom(test)
    return early
