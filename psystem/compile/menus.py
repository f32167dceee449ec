"""The rules among which each block's firings are split, and the check that their probabilities sum to 1."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from psystem.base.arrays import Bools, Floats, Ints, gather, mix, offsets, spread
from psystem.base.errors import Diagnostic, ModelError, Severity, listing
from psystem.compile import loose
from psystem.compile.blocks import Blocks
from psystem.compile.indices import check_size
from psystem.compile.rules import Rules
from psystem.compile.values import Values

TOLERANCE = 1e-6  # tables print probabilities to a few digits
Report = Callable[[Diagnostic], None]


class Menus:
    """Menu m has `rule` and `share` at of_menu[m]:of_menu[m + 1].

    Block b has menu first[b], plus the environment's position if it is `local`. A rule's share is its probability,
    given that no earlier one on the menu was chosen; where a loose menu's `total` is over 1, it is the probability.
    `rest` is 1 - `share`, with the digits that the subtraction would lose.
    """

    def __init__(self, blocks: Blocks, rules: Rules, values: Values, report: Report) -> None:
        self._blocks, self._rules, self._values, self._report = blocks, rules, values, report
        environments = len(values.environments)
        self.local = np.zeros(len(blocks), np.int64)
        self.local[blocks.of_rule[rules.environment >= 0]] = 1
        self.first = offsets(np.where(self.local, environments, 1))
        # In a local block, a rule that holds everywhere is on each environment's menu.
        copies = np.where(self.local[blocks.of_rule] & (rules.environment < 0), environments, 1)
        check_size(max(self.first[-1], copies.sum()), values.system.span, "ground rules in all")
        rule, position = spread(copies)
        menu = self.first[blocks.of_rule[rule]] + np.maximum(rules.environment[rule], position)
        self.rule = rule[np.argsort(menu, kind="stable")]
        self.of_menu = offsets(np.bincount(menu, minlength=self.first[-1]))
        self.share, self.rest = np.zeros(len(self.rule)), np.zeros(len(self.rule))
        self.chance = np.zeros(len(self.rule))
        self.total: Floats = np.ones(self.first[-1])  # exactly 1, unless the blocks are loose
        self.open = np.zeros(self.first[-1], np.bool_)  # whether any rule on a menu holds
        self.partial = np.zeros(len(blocks), np.bool_)  # whether any menu of a block is closed
        self.lacking = np.zeros(len(blocks), np.bool_)  # whether any has a total under 1
        self.next_charge = np.full(len(blocks), -1)  # -1 if the block's rules do not agree on it

    def of(self, block: Any, position: Any) -> Any:
        """The menu of a block in an environment, for numbers or arrays."""
        return self.first[block] + self.local[block] * position

    def entries(self, block: int, position: int) -> slice:
        menu = self.of(block, position)
        return slice(self.of_menu[menu], self.of_menu[menu + 1])

    def rules_of(self, block: int, position: int) -> Ints:
        """The rules of a block that have a chance in an environment."""
        entries = self.entries(block, position)
        return self.rule[entries][self.chance[entries] > 0]

    def balance(self, blocks: Ints) -> None:
        """Brings these blocks' menus up to date with their rules."""
        if not blocks.size:
            return
        rules, system = self._rules, self._values.system
        block, menus = gather(self.first, blocks)
        menu, entries = gather(self.of_menu, menus)
        rule = self.rule[entries]
        enabled = rules.enabled[rule]
        if system.loose:
            enabled = loose.kept(rules, rule, menu, enabled, self._report)
            loose.check_groups(rules, self._blocks, np.flatnonzero(np.bincount(rule[enabled])), self._report)
        rest = enabled & rules.takes_the_rest[rule]
        self._check_one_else(rule[rest], menu[rest])
        chance = np.where(enabled, rules.probability[rule], 0)
        remainder = 1 - np.bincount(menu, chance, len(menus))
        remainder[remainder < 1e-15] = 0
        chance[rest] = remainder[menu[rest]] / np.bincount(menu[rest], minlength=len(menus))[menu[rest]]

        self.open[menus] = np.bincount(menu, enabled, len(menus)) > 0
        self.partial[blocks] = np.bincount(block, ~self.open[menus], len(blocks)) > 0
        total = np.bincount(menu, chance, len(menus))
        wrong = self.open[menus] & (np.abs(total - 1) > (loose.TOLERANCE if system.loose else TOLERANCE))
        for at in self._one_of_each_kind(wrong[menu] & enabled, rule, menu):
            listed = (menu == at) & enabled
            self._report(self._wrong_sum(blocks[block[at]], menus[at], rule[listed], chance[listed]))
        self.total[menus] = np.where(wrong, total, 1)
        self.lacking[blocks] = np.bincount(block, self.total[menus] < 1, len(blocks)) > 0

        following = self.of_menu[menus + 1][menu] - 1 - entries
        tail = _tail_sums(chance, following)
        self.rest[entries] = np.divide(
            np.roll(tail, -1) * (following > 0), tail, out=np.ones(len(tail)), where=tail > 0
        )
        tail[self.total[menus][menu] > 1] = 1
        self.chance[entries] = chance
        self.share[entries] = np.divide(chance, tail, out=np.zeros(len(chance)), where=chance > 0)
        asked = np.zeros((len(blocks), 3), np.bool_)
        asked[block[menu[chance > 0]], rules.next_charge[rule[chance > 0]]] = True
        self.next_charge[blocks] = np.where(asked.sum(axis=1) == 1, asked.argmax(axis=1), -1)

    def _one_of_each_kind(self, wanted: Bools, rule: Ints, menu: Ints) -> Ints:
        """Among the menus of the wanted entries, the one with the first rule for each set of statements."""
        if not wanted.any():
            return menu[:0]
        rule, menu = rule[wanted], menu[wanted]
        starts = np.flatnonzero(np.diff(menu, prepend=-1))
        statement = self._rules.statement[rule]
        is_new = (np.diff(statement, prepend=-1) != 0) | (np.diff(menu, prepend=-1) != 0)
        kinds = np.add.reduceat(mix(statement.astype(np.uint64) + np.uint64(1)) * is_new, starts)
        order = np.argsort(rule[starts], kind="stable")
        return menu[starts[order[np.sort(np.unique(kinds[order], return_index=True)[1])]]]

    def _check_one_else(self, rule: Ints, menu: Ints) -> None:
        statement = self._rules.statement[rule]
        for at in np.flatnonzero((np.diff(menu) == 0) & (np.diff(statement) != 0))[:1]:
            one, other = self._rules.source(rule[at]), self._rules.source(rule[at + 1])
            message = f"{one.label} and {other.label} are in one block, and both say `else`"
            raise ModelError("block-sum", other.span, message, "give one a probability", [(one.span, "the other")])

    def _wrong_sum(self, block: int, menu: int, members: Ints, chances: Floats) -> Diagnostic:
        rules, system, total = self._rules, self._values.system, chances.sum()
        where = self._values.whereabouts(menu - self.first[block] if self.local[block] else None)
        message = f"the probabilities of the block `{self._blocks.spell(block)}` sum to {total:.8g}{where}, not to 1"
        given = listing((f"{rules.name(rule)} {p:.8g}" for rule, p in zip(members, chances, strict=True)), 6)
        severity: Severity = "error"
        if system.loose and system.selection == "proportional":
            hint = "the selections dndp4 and dcba run such a block; proportional does not"
        elif system.loose:
            effect = "some of its objects are left untouched" if total < 1 else "its rules draw in random order"
            severity, hint = "warning", f"as in pLinguaCore's dndp4, {effect}; make them sum to 1 to be sure"
        elif total < 1:
            hint = "add a rule with the same left side and `@ else`, even if it only gives the objects back"
        else:
            hint = "correct them, or write `@ else` on one rule"
        first, *others = (rules.grounds[statement].statement for statement in np.unique(rules.statement[members]))
        notes = tuple((other.span, "this rule is in the same block") for other in others[:4])
        return Diagnostic("block-sum", (first.probability or first).span, f"{message}: {given}", hint, notes, severity)


def _tail_sums(values: Floats, following: Ints) -> Floats:
    """Each value plus the `following` ones. Summing each run by itself keeps the digits of rare rules."""
    sums, reach = values.copy(), 1
    while (rows := np.flatnonzero(following >= reach)).size:
        sums[rows] += sums[rows + reach]
        reach *= 2
    return sums
