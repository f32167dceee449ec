"""What a phase finds waits on a tape, one for each thread, until all have read the state as the phase found it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from psystem.codegen import firings
from psystem.codegen import layout as at
from psystem.codegen.firings import Effects, Values
from psystem.codegen.formulas import Emitter
from psystem.codegen.writer import Writer
from psystem.ir.individuals import Act, Change

Word = tuple[str, str]  # the type of a word, and its code


class Tape:
    """A firing starts with a word that has the number of its form above, and its subject below."""

    def __init__(self, emit: Emitter) -> None:
        self._emit, self._source, self._writer = emit, emit.source, Writer(emit)
        self._forms: list[tuple[int, Callable[[str], None]]] = []  # the size of each, and what carries it out
        self._removals: dict[int, Act] = {}
        self._cursor = self._end = ""

    @contextmanager
    def opened(self, *, is_continued: bool = False) -> Iterator[None]:
        """An entry that does not fit goes to the margin, and the phase is then run again with more room."""
        source, shared = self._source, self._source.shared
        start = source.let(f"{shared}[{at.TAPE}] + 8 * ({shared}[{at.TAPE_ROOM}] + {at.MARGIN}) * part")
        self._end = source.let(f"{start} + 8 * {shared}[{at.TAPE_ROOM}]")
        self._cursor = source.let(f"{shared}[{at.CURSOR}]" if is_continued else start)
        yield
        source.line(f"if part == 0: {shared}[{at.CURSOR}] = {self._cursor}")
        source.line(f"if {self._cursor} > {self._end}: {shared}[{at.WANTED}] = ({self._cursor} - {start}) // 8")

    @contextmanager
    def segment(self, number: int, kind: int) -> Iterator[str]:
        """Yields the test that it has entries."""
        source, first = self._source, self._source.let(self._cursor)
        yield f"{self._cursor} > {first}"
        row = source.let(f"i64({source.shared}[{at.SEGMENTS}] + 24 * ({number} * {source.shared}[{at.PARTS}] + part))")
        source.line(f"{row}[0] = {first}; {row}[1] = {self._cursor}; {row}[2] = {kind}")

    def append(self, words: Sequence[Word], kept: str = "") -> None:
        source = self._source
        write(source.line, source.let(f"min({self._cursor}, {self._end})"), words)
        source.line(f"{self._cursor} += {8 * len(words)}" + f" * np.int64({kept})" * bool(kept))

    def skip_if_full(self, count: str, size: int) -> str:
        """So many entries, or none if they cannot fit."""
        source = self._source
        fitting = source.let(count)
        with source.block(f"if {self._cursor} + {8 * size} * {count} > {self._end}"):
            source.line(f"{self._cursor} += {8 * size} * {count}; {fitting} = 0")
        return fitting

    def _typed(self, species: str, values: Values) -> list[Word]:
        types = self._emit.facts.types
        return [("f64", v) if types[species, n][0] == "f" else ("i64", f"np.int64({v})") for n, v in values.items()]

    def _read(self, entry: str, first: int, change: Change) -> Values:
        words = self._typed(change.species, dict.fromkeys((name for name, _ in change.values), ""))
        cells = (self._source.let(f"{kind}({entry})[{k}]") for k, (kind, _) in enumerate(words, first))
        return {name: cell for (name, _), cell in zip(change.values, cells, strict=True)}

    def firing(self, act: Act, subject: str, partner: str, *, unchanged: str = "") -> None:
        """`unchanged` counts the firings that change nothing, which are then left out."""
        emit, source, effects = self._emit, self._source, firings.effects(self._emit, act)
        words = [("i64", f"{len(self._forms) << 32} + {subject if act.subject else 0}")]
        words += [("i64", partner)] * bool(act.partner) + [("i64", emit.environment)] * emit.several
        words += [word for change, values in effects.changes for word in self._typed(change.species, values)]
        words += [("i64", code) for made in effects.makes for code in made]
        differs = ""
        if unchanged:
            cells = (
                (emit.column(c.species, name), value) for c, each in effects.changes for name, value in each.items()
            )
            differs = source.let(" | ".join(f"({column}[{subject}] != {value})" for column, value in cells) or "False")
            source.line(f"{unchanged} += 1 - np.int64({differs})")
        if not firings.is_cohort(act) or emit.loading not in emit.plan.system.cohorts:
            self.append(words, differs)
            self._removals |= {len(self._forms): act} if act.removes else {}
            self._forms.append((len(words), partial(self._fire, act)))
        for change, count in firings.births(emit, act):
            size, waiting = 1 + len(change.values), f"address({emit.species(change.species)}) + {8 * at.BIRTHS}"
            source.line(f"atomic_add({waiting}, {count})")
            with firings.copies(emit, change, self.skip_if_full(count, size) if change.count else count) as values:
                self.append([("i64", str(len(self._forms) << 32)), *self._typed(change.species, values)])
            self._forms.append((size, partial(self._birth, change)))

    def _roles(self, act: Act, entry: str) -> tuple[str, str]:
        return self._source.let(f"i64({entry})[0] & 0xFFFFFFFF"), self._source.let(
            f"i64({entry})[1]" if act.partner else "-1"
        )

    def _fire(self, act: Act, entry: str) -> None:
        emit, source, used, changes = self._emit, self._source, 1 + bool(act.partner), []
        emit.environment = source.let(f"i64({entry})[{used}]") if emit.several else "0"
        used += emit.several
        for change in (change for change in act.changes if change.who):
            changes.append((change, self._read(entry, used, change)))
            used += len(change.values)
        makes = [(f"i64({entry})[{used + 2 * k}]", f"i64({entry})[{used + 2 * k + 1}]") for k in range(len(act.makes))]
        self._writer.fire(act, Effects(changes, makes), *self._roles(act, entry))

    def _birth(self, change: Change, entry: str) -> None:
        is_initial = self._emit.loading in self._emit.plan.system.cohorts
        self._writer.birth(change.species, self._read(entry, 1, change), is_one_of_many=is_initial)

    def _remove(self, act: Act, entry: str) -> None:
        subject, partner = self._roles(act, entry)
        for who in act.removes:
            self._writer.remove(who.species, subject if who == act.subject else partner)

    def play(self) -> None:
        """Removals come last, so that they also undo the references that this phase has made."""
        self._through([do for _, do in self._forms])
        if (act := self._emit.loading) and act in self._emit.plan.system.cohorts:
            self._writer.doubt_all(act.changes[0].species)
        if self._removals:
            self._writer.prepare_removals(who for act in self._removals.values() for who in act.removes)
            acts = (self._removals.get(form) for form in range(len(self._forms)))
            self._through([partial(self._remove, act) if act else None for act in acts])

    def _through(self, actions: Sequence[Callable[[str], None] | None]) -> None:
        source, shared = self._source, self._source.shared
        with source.loop(f"{shared}[{at.SEGMENT_COUNT}]") as number:
            row = source.let(f"i64({shared}[{at.SEGMENTS}] + 24 * {number})")
            source.line(f"if {row}[2] != {at.FIRINGS}: continue")
            entry, end = source.let(f"{row}[0]"), source.let(f"{row}[1]")
            with source.block(f"while {entry} < {end}"):
                form = source.let(f"i64({entry})[0] >> 32")
                for k, ((size, _), action) in enumerate(zip(self._forms, actions, strict=True)):
                    with source.block(f"if {form} == {k}"):
                        if action:
                            action(entry)
                        source.line(f"{entry} += {8 * size}; continue")


def write(line: Callable[[str], None], address: str, words: Sequence[Word]) -> None:
    for cell, (kind, code) in enumerate(words):
        line(f"{kind}({address})[{cell}] = {code}")
