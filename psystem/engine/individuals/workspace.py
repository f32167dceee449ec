"""The memory that the runs of a batch use one after the other, for what does not outlast a phase."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from psystem.base.arrays import Array, Ints
from psystem.base.errors import Span
from psystem.base.machine import check_memory
from psystem.codegen import layout as at
from psystem.codegen.indexes import Index
from psystem.codegen.source import Need
from psystem.engine.individuals import arena
from psystem.engine.individuals.arena import Layout
from psystem.engine.individuals.program import Program


class Workspace:
    """Each scratch array has a row for each thread."""

    def __init__(self, program: Program, lanes: int) -> None:
        self._program, self._lanes = program, lanes
        self.shared: Ints = np.zeros(at.SHARED_SIZE, np.int64)
        self.mailbox: Ints = np.zeros(at.MAILBOX_SIZE, np.int64)
        self._segments = np.zeros(3 * lanes * (1 + max(len(p.passes) for p in program.lowered.phases)), np.int64)
        self.scratch: dict[Need, Array] = {}
        self.shared[[at.THREADS, at.LANES, at.CONTEST]] = 1, lanes, program.services.get("contest", 0)
        self.shared[[at.MAILBOX, at.SEGMENTS]] = arena.address(self.mailbox), arena.address(self._segments)
        self.make_tape(program.tape_room, program.plan.system.span)

    def make_tape(self, words: int, span: Span) -> None:
        check_memory(8 * words * self._lanes, span, "the firings of this phase", "narrow its rules")
        self._tape = np.empty(0)  # the old one goes first
        self._tape = np.empty((self._lanes, words + at.MARGIN), np.int64)
        self.shared[[at.TAPE, at.TAPE_ROOM, at.WANTED]] = arena.address(self._tape), words, 0

    def fit(self, layout: Layout) -> bool:
        """Makes room for a run of this layout. Returns whether an array has moved."""
        has_moved = False
        for need in (("fresh keys",), *(need[1:] for need in layout.outside.values() if need[0] == "scratch")):
            words = (_size(need, layout) + 71) // 64 * 8
            if need not in self.scratch or self.scratch[need].shape[1] < words:
                self.scratch[need], has_moved = np.zeros((self._lanes, words), np.int64), True
        self.shared[at.FRESH_KEYS] = arena.address(self.scratch["fresh keys",])
        return has_moved


def _size(need: Sequence[object], layout: Layout) -> int:
    """In bytes. Links may lead to an individual from both of their ends."""
    most = max(layout.rooms.values())
    match need:
        case "taken" | "chosen" as word, str(name):
            return layout.rooms[name] * (1 if word == "taken" else 8)
        case "by group", Index() as index, *_:
            return 16 * layout.key_room(index)
        case "by member", Index() as index, *_:
            return 8 * layout.member_room(index)
    return {
        "query": 32,
        "drivers": 4 * at.LIST_SIZE,
        "list": 4 * most + 40,
        "kept": 48 * most,
        "fresh keys": 8 * most + 16,
    }[str(need[0])]
