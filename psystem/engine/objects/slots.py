"""The outcomes of a block that are the same in every lane, so that their firings need no list."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from psystem.base.arrays import Bools, Ints, spread
from psystem.compile.day import Day
from psystem.compile.plan import Plan
from psystem.compile.rules import TARGET


@dataclass(frozen=True)
class Slots:
    """A block has up to two. Each stands for all of its rules that have one effect, within their own environment."""

    rules: Ints  # by slot and block: one of those rules, or -1
    of_entry: NDArray[np.uint8]  # 1 or 2, or 0 for none
    is_split: Bools  # false for a block whose first slot always gets everything

    @classmethod
    def none(cls, plan: Plan) -> Slots:
        blocks = len(plan.blocks)
        return cls(np.full((2, blocks), -1), np.zeros(len(plan.outcomes.rule), np.uint8), np.ones(blocks, np.bool_))

    @classmethod
    def of(cls, plan: Plan, day: Day, has_fixed_products: Bools, never_changes: Bools) -> Slots:
        """For the likeliest rules. The two arrays are by rule and by block."""
        rules, outcomes, slots = plan.rules, plan.outcomes, cls.none(plan)
        sends = np.bincount(spread(np.diff(rules.first))[0], day.products[:, 0, TARGET] >= 0, len(rules.statement))
        effect = rules.effects(day.products[:, 0], with_counters=True)[outcomes.rule]
        block = plan.blocks.of_rule[outcomes.rule]
        fits = (has_fixed_products & (sends == 0))[outcomes.rule]
        merit = day.chance[:, 0] + rules.takes_the_rest[outcomes.rule] * ~never_changes[block]
        first = outcomes.of_table[outcomes.first[:-1]]
        for slot in range(2):
            free = fits & (slots.of_entry == 0) & ((merit > 0) | ~never_changes[block])
            is_best = free & (merit == np.maximum.reduceat(np.where(free, merit, -1), first)[block])
            best = np.minimum.reduceat(np.where(is_best, np.arange(len(block)), len(block)), first)
            slots.rules[slot] = np.append(outcomes.rule, -1)[best]
            slots.of_entry[free & (effect == effect.take(best, mode="clip")[block])] = slot + 1
        has_others = np.logical_or.reduceat((day.chance[:, 0] > 0) & (slots.of_entry != 1), first)
        slots.is_split[:] = has_others | ~never_changes
        return slots

    def listed(self, blocks: Ints, rows: Sequence[Ints]) -> Iterator[Ints]:
        """The firings in the rows of each slot, as a list."""
        for rules, firings in zip(self.rules[:, blocks], rows, strict=False):
            row, lane = ((firings > 0) & (rules[:, None] >= 0)).nonzero()
            yield np.column_stack([rules[row], lane, firings[row, lane]])
