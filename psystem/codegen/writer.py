"""The one place that writes to individuals. It keeps every index true, or marks what that index has to look at again.

Which indexes there are is known only when the whole model has been lowered, so these lines are written last.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from psystem.base.arrays import MAX_COUNT
from psystem.codegen import layout as at
from psystem.codegen.drivers import refresh
from psystem.codegen.firings import Effects, Values
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index, member
from psystem.codegen.keys import key_of
from psystem.codegen.source import Check, quoted
from psystem.ir.individuals import HERE, ID, Act, Get, Who


class Writer:
    """`lane` is that of the thread, if several write. If `is_in_turn`, the indexes in use follow at once."""

    def __init__(self, emit: Emitter, *, lane: str = "0", is_in_turn: bool = False) -> None:
        self._emit, self._source, self._lane, self._is_in_turn = emit, emit.source, lane, is_in_turn

    def fire(self, act: Act, effects: Effects, subject: str, partner: str) -> None:
        """Without births and removals."""
        source = self._source
        for change, values in effects.changes:
            self.change(change.species, subject if change.who == act.subject else partner, values)
        check = Check(
            "overflow", act.span, f"{quoted(act.label)} makes a count overflow", f"one can be at most {MAX_COUNT:,}"
        )
        for address, more in effects.makes:
            with source.block(f"if i64({address})[0] > {MAX_COUNT} - {more}"):
                source.fail(check, "0.0")
            source.line(f"i64({address})[0] += {more}")
        source.line(f"{source.pointer('i64', 'fired', act.label)}[{self._emit.environment}] += 1")
        if act.label in self._emit.context.logged:
            self._log(act, subject, partner)

    def change(self, species: str, slot: str, values: Values) -> None:
        self._source.later(lambda: self._store(species, slot, values))

    def birth(self, species: str, values: Values, *, is_one_of_many: bool = False) -> None:
        emit, source = self._emit, self._source
        slot = source.let(f"admit({emit.species(species)}, {source.pointer('i32', 'free', species)})")
        values = {ID: f"{emit.species(species)}[{at.NEXT_ID}]"} | values
        source.later(lambda: self._store(species, slot, values, is_new=True, keeps_indexes=not is_one_of_many))

    def references_to(self, species: str) -> list[tuple[Get, Index]]:
        """Each with the index through which it is set to `none` when its target is removed."""
        found = [
            Get(each.span, member(each.span, owner.name), owner.name, each.name, refers=True)
            for owner in self._emit.facts.species.values()
            for each in owner.attributes.values()
            if each.target == species
        ]
        return [(reference, self._emit.context.indexes.by(reference)) for reference in found]

    def prepare_removals(self, everyone: Iterable[Who]) -> None:
        kinds = dict.fromkeys(who.species for who in everyone)
        indexes = [index for species in kinds for _, index in self.references_to(species)]
        refresh(self._emit, indexes, goes_live=self._is_in_turn)

    def remove(self, species: str, slot: str) -> None:
        emit, source = self._emit, self._source
        with source.block(f"if {emit.column(species, HERE)}[{slot}] >= 0"):
            source.line(f"vacate({emit.species(species)}, {source.pointer('i32', 'free', species)}, {slot})")
            source.later(lambda: self._store(species, slot, {HERE: "-1", ID: "0"}, is_gone=True))
            for reference, index in self.references_to(species):
                groups, members = (source.pointer("i32", "index", index, part) for part in ("groups", "members"))
                first, count = (source.let(f"np.int64({groups}[2 * {slot} + {k}])") for k in range(2))
                with source.loop(count) as rank:  # from the last, since each may leave the group at once
                    referrer = source.let(f"np.int64({members}[{first} + {count} - 1 - {rank}])")
                    with source.block(f"if {emit.column(reference.species, HERE)}[{referrer}] >= 0"):
                        self.change(reference.species, referrer, {reference.name: "-1"})

    def doubt_all(self, species: str, names: Collection[str] | None = None) -> None:
        """After writes that the indexes did not follow."""

        def write() -> None:
            for index in self._following(species, names):
                row = self._source.pointer("i64", "index", index)
                self._source.line(f"{row}[{at.STATUS}] = min({row}[{at.STATUS}], {at.DOUBTED})")

        self._source.later(write)

    def _following(self, species: str, names: Collection[str] | None) -> list[Index]:
        indexes = self._emit.context.indexes
        return [index for index in indexes.of(species) if names is None or not indexes.columns[index].isdisjoint(names)]

    def _store(
        self,
        species: str,
        slot: str,
        values: Values,
        *,
        is_new: bool = False,
        is_gone: bool = False,
        keeps_indexes: bool = True,
    ) -> None:
        emit, source, follows = self._emit, self._source, self._emit.context.indexes.columns
        indexes = self._following(species, None if is_new or is_gone else values) if keeps_indexes else []
        differs = {}
        for name, value in values.items():
            cell = f"{emit.column(species, name)}[{slot}]"
            if not (is_new or is_gone) and any(name in follows[index] for index in indexes):
                old = source.let(cell)
                source.line(f"{cell} = {value}")
                differs[name] = source.let(f"{old} != {cell}")
            elif is_new and not keeps_indexes:  # a column that stays 0 takes no memory
                source.line(f"if {cell} != {value}: {cell} = {value}")
            else:
                source.line(f"{cell} = {value}")
        for index in indexes:
            if (is_new or is_gone) and (index.kind == at.FOLLOWS or (is_gone and index.kind == at.RANGE)):
                continue
            with source.block(f"if {' | '.join(code for n, code in differs.items() if n in follows[index]) or True}"):
                self._keep_true(index, slot, is_gone=is_gone)

    def _keep_true(self, index: Index, slot: str, *, is_gone: bool) -> None:
        emit, source = self._emit, self._source
        row = source.pointer("i64", "index", index)
        if index.kind == at.RANGE:
            read = index.keys[0]
            assert isinstance(read, Get)
            ends, value = (
                source.pointer("f64", "index", index, "geometry"),
                f"{emit.column(read.species, read.name)}[{slot}]",
            )
            widen = f"{ends}[0], {ends}[1] = min({ends}[0], {value}), max({ends}[1], {value})"
            doubt = f"{row}[{at.STATUS}] = min({row}[{at.STATUS}], {at.DOUBTED})"
            with source.block(f"if not {ends}[0] <= {value} <= {ends}[1]"):
                source.line(f"if {row}[{at.IS_LIVE}]: {widen}" if self._is_in_turn else "pass")
                source.line(f"if not {row}[{at.IS_LIVE}]: {doubt}")
            return
        note = f"mark({row}, {slot})"
        if self._is_in_turn:
            note = source.call(index.service, at.TOUCH, f"address({row})", source.argument("header"), slot)
        if index.kind == at.FOLLOWS or index.through or index.is_spatial or emit.context.indexes.direct(index) is None:
            source.line(note)
            return
        keys, key = source.pointer("i32", "index", index, "keys"), "-1" if is_gone else key_of(emit, index, slot)
        if index.kind == at.GROUPED:
            source.line(f"if {key} != {keys}[{slot}]: {note}")
            return
        first, stride = (source.argument("index", index, part) for part in ("groups", "stride"))
        sizes = source.once(f"i32({first} + 4 * {stride} * {self._lane})")  # key -1 has a cell too
        source.line(f"{sizes}[{keys}[{slot}]] -= 1; {sizes}[{key}] += 1; {keys}[{slot}] = {key}")

    def _log(self, act: Act, subject: str, partner: str) -> None:
        """After the firing has written."""
        emit, source = self._emit, self._source

        def id_of(species: str, slot: str) -> str:
            return f"({emit.column(species, ID)}[{slot}] if {slot} >= 0 else 0)"

        header, width = source.header, source.argument("event width")
        address = source.let(f"{source.field(at.EVENTS)} + 8 * {width} * {header}[{at.EVENT_COUNT}]")
        source.line(f"{header}[{at.EVENT_COUNT}] += 1")
        ids = (
            f"np.int64({id_of(w.species, s)})" if w else "0"
            for w, s in ((act.subject, subject), (act.partner, partner))
        )
        for cell, value in enumerate(
            (source.field(at.STEP), source.argument("rule", act.label), emit.environment, *ids)
        ):
            source.line(f"i64({address})[{cell}] = {value}")
        for cell, name in enumerate(act.of_subject, at.EVENT_SIZE):
            assert act.subject
            value = source.let(f"{emit.column(act.subject.species, name)}[{subject}]")
            target = emit.facts.species[act.subject.species].attributes[name].target
            source.line(f"f64({address})[{cell}] = {id_of(target, value) if target else value}")
