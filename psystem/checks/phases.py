"""Which blocks can be ready in the same step: those may disagree on a charge, or compete for objects.

Most models keep their rules apart in time, with charges and counters. So this steps through the model without
numbers, knowing of each place only whether it may hold objects and whether it must, until nothing new appears.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import cache
from itertools import product

import networkx as nx
import numpy as np

from psystem.base.arrays import Array, Bools, Ints, gather, offsets
from psystem.base.errors import Diagnostic, listing, warning
from psystem.checks.net import Net
from psystem.ir.model import CHARGES

SOME, PLENTY = 1, 2
_PLENTY = 10**6  # so many tokens from one firing are taken not to run out
_MAX_STEPS = 5000


class Phases:
    def __init__(self, net: Net) -> None:
        self._net, self._plan = net, (plan := net.plan)
        rule = np.flatnonzero(net.possible)
        written = np.take([ground.statement.span.start for ground in plan.rules.grounds], plan.rules.statement[rule])
        self._rule = rule[np.lexsort((written, plan.blocks.of_rule[rule]))]
        self._of_block = offsets(np.bincount(plan.blocks.of_rule[rule], minlength=len(plan.blocks)))
        self._sure_products = cache(self._common_products)
        self._conflicts: dict[int, int] = {}  # from a statement to one that it may disagree with
        self._rivals: nx.Graph[int] = nx.Graph()  # of statements; an edge has the place that they share

        must = np.asarray(plan.initial.all(axis=1), np.int8)
        for lottery in plan.lotteries:
            must[[] if lottery.takes is None else lottery.takes // len(plan.environments)] = 0
        waiting = deque([(net.at_start, must, net.initial_charges())] if len(plan.blocks) else [])
        known: dict[bytes, Bools] = {}
        objects, region = np.divmod(plan.codes, len(plan.system.regions))
        family = np.searchsorted([shelf.first for shelf in plan.catalogue.shelves.values()], objects, "right")
        steps, kind = 0, family * len(plan.system.regions) + region  # moments that differ only in indices are merged
        while waiting and steps < _MAX_STEPS:
            may, must, charges = waiting.popleft()
            phase = np.flatnonzero(must).tobytes() + charges.tobytes() + (np.bincount(kind, may) > 0).tobytes()
            if phase not in known or (may & ~known[phase]).any():
                known[phase] = may | known.get(phase, may)
                waiting.extend(self._step(known[phase], must, charges))
                steps += 1
        # The places that may hold objects at some time.
        self.ever = np.asarray(np.any(list(known.values()), axis=0)) | np.full(len(must), bool(waiting))

    def _step(self, may: Bools, must: Array, charges: Ints) -> Iterator[tuple[Bools, Array, Ints]]:
        net, blocks, day = self._net, self._plan.blocks, self._plan.first_day
        live = net.live(may, charges)
        owner, entries = gather(blocks.first, live)
        place, membrane = blocks.place[entries], blocks.membrane[live]

        def any_of(marked: Bools) -> Ints:
            return np.bincount(owner, marked, len(live)).astype(np.int64)

        scarce = must[place] < PLENTY
        scarce |= (any_of(scarce) == 0)[owner]
        several = scarce & (blocks.need[entries] > 1)
        usual = (any_of(net.alternative[place]) == 0)[owner]
        shared = usual & (np.bincount(place, usual, len(may))[place] > 1)
        ready = (charges[membrane] == 1 << blocks.charge[live]) & ~day.partial[live, 0] & ~day.lacking[live, 0]
        sure = ready & (any_of((must[place] == 0) | several | (scarce & shared)) == 0)
        self._note_rivals(live[owner[scarce & shared]], place[scarce & shared])
        self._note_conflicts(live)

        may, must = may.copy(), must.copy()
        may[place[scarce & ~several & (ready & (any_of(scarce) == 1))[owner]]] = False
        must[place[scarce]] = 0
        for block in live[sure].tolist():
            for at, level in self._sure_products(block).items():
                must[at] = max(must[at], level)
        after = charges.copy()
        np.bitwise_or.at(after, membrane, net.asks[live])
        after[membrane[sure]] = net.asks[live[sure]]  # any firing that disagrees with these ends the run
        must[net.taken] = 0
        for outcome in _outcomes(after):
            filled = may | net.given
            filled[net.product[gather(net.of_block, live[net.asks[live] & outcome[membrane] > 0])[1]]] = True
            yield filled, must, outcome

    def _common_products(self, block: int) -> dict[int, int]:
        """What all of a block's rules make in their own environment."""
        rules, day = self._plan.rules, self._plan.first_day
        members = self._rule[self._of_block[block] : self._of_block[block + 1]]
        common: dict[int, int] | None = None
        enabled = day.enabled[members, 0]
        for rule in members[enabled] if enabled.any() else members:
            products = day.products[rules.first[rule] : rules.first[rule + 1], 0].tolist()
            made = {place: PLENTY if n >= _PLENTY else SOME for place, n, target in products if n and target < 0}
            common = made if common is None else {at: min(made[at], common[at]) for at in common.keys() & made.keys()}
        return common or {}

    def _note_rivals(self, block: Ints, place: Ints) -> None:
        statement = self._plan.rules.statement[self._rule[self._of_block[block]]]
        first = np.zeros(len(self._plan.codes), np.int64)
        first[place[::-1]] = statement[::-1]
        for at in np.unique(first[place] * len(self._plan.rules.grounds) + statement, return_index=True)[1]:
            self._rivals.add_edge(int(first[place[at]]), int(statement[at]), place=place[at])

    def _note_conflicts(self, live: Ints) -> None:
        blocks, grounds = self._plan.blocks, self._plan.rules.grounds
        state = 3 * blocks.membrane[live] + blocks.charge[live]
        asked = np.zeros(3 * len(self._plan.system.regions), np.int64)
        np.bitwise_or.at(asked, state, self._net.asks[live])
        for disputed in np.flatnonzero(asked & (asked - 1)):
            rules = self._rule[gather(self._of_block, live[state == disputed])[1]]
            statements = np.unique(self._plan.rules.statement[rules]).tolist()
            wanted = [grounds[each].statement.next_charge for each in statements]
            usual = statements[wanted.index(max(wanted, key=wanted.count))]
            for each in statements:
                one, other = grounds[each], grounds[usual]
                may_be_apart = one.guards and other.guards
                differ = one.statement.next_charge != other.statement.next_charge
                if differ and not may_be_apart and self._conflicts.get(usual) != each:
                    self._conflicts.setdefault(each, usual)

    def findings(self) -> Iterator[Diagnostic]:
        plan, grounds = self._plan, self._plan.rules.grounds
        for one, other in ((grounds[a].statement, grounds[b].statement) for a, b in self._conflicts.items()):
            membrane = plan.system.regions[one.membrane].label
            charges = f"charges {CHARGES[one.next_charge]} and {CHARGES[other.next_charge]}"
            message = (
                f"{one.label} and {other.label} may fire in one step, and leave membrane {membrane} with {charges}"
            )
            hint = (
                "give them one next charge, or keep them apart with a counter; a rule that keeps the charge asks for it"
            )
            yield warning("charge-conflict", one.span, message, hint, [(other.span, "the other rule")])
        for component in nx.connected_components(self._rivals):
            lines = {grounds[each].statement.span: grounds[each].statement for each in sorted(component, reverse=True)}
            rules = sorted(lines.values(), key=lambda rule: rule.span.start)
            places = np.unique([self._rivals.edges[edge]["place"] for edge in self._rivals.edges(component)])
            objects = dict.fromkeys(name.partition("{")[0] for name in plan.catalogue.spell(plan.codes[places]))
            message = f"the blocks of {listing(rule.label for rule in rules)} may compete for {listing(objects)}"
            hint = f"their result depends on the selection, which is {plan.system.selection}"
            yield Diagnostic("contest", rules[0].span, message, hint, (), "note")


def _outcomes(charges: Ints) -> Iterator[Ints]:
    """The cases of one or two uncertain charges are followed apart, since each has its own products."""
    uncertain = np.flatnonzero(charges & (charges - 1))
    uncertain = uncertain if len(uncertain) <= 2 else uncertain[:0]
    for bits in product(*([bit for bit in (1, 2, 4) if charges[at] & bit] for at in uncertain)):
        outcome = charges.copy()
        outcome[uncertain] = bits
        yield outcome
