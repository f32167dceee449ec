"""Groups ground rules into blocks, and checks that the probabilities of each sum to 1."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import MAX_COUNT, Floats, Ints, combine, gather, join, key_of, offsets, spread
from psystem.base.errors import ModelError, listing
from psystem.compile.arithmetic import sum_by
from psystem.compile.catalogue import Catalogue
from psystem.compile.ground import fixed_codes
from psystem.compile.indices import check_size
from psystem.compile.rules import Rules
from psystem.compile.values import Values
from psystem.ir.model import CHARGES, ENVIRONMENT

TOLERANCE = 1e-6  # tables print probabilities to a few digits


class Blocks:
    """The left side of block b is `place` and `need` at first[b]:first[b + 1].

    Blocks with more kinds of object come first, so those with at least k kinds are always a prefix. Among equals
    the order follows from the left sides alone, and `key` names a block's random stream by its left side too.

    A menu lists the rules among which a block's firings are split: `rule` and `share` at
    of_menu[m]:of_menu[m + 1]. Block b has menu[b], plus the environment's position if it is `local`.
    """

    def __init__(self, rules: Rules, codes: Ints, values: Values, catalogue: Catalogue) -> None:
        self._rules, self._codes, self._values, self._catalogue = rules, codes, values, catalogue
        of_rule, place, need = self._left_sides()
        arity = np.diff(of_rule)
        regions = np.array([key_of(f"membrane {label}") for label in catalogue.regions])
        keys = combine(regions[rules.membrane], rules.charge)
        np.add.at(keys, spread(arity)[0], combine(catalogue.keys(codes)[place], need))
        distinct, example, block = np.unique(keys, return_index=True, return_inverse=True)
        order = np.lexsort((distinct, place[of_rule[example]], -arity[example]))
        example, self.of_rule = example[order], np.argsort(order)[block]

        self.key, self.membrane, self.charge = keys[example], rules.membrane[example], rules.charge[example]
        self.first = offsets(arity[example])
        entries = gather(of_rule, example)[1]
        self.place, self.need = place[entries], need[entries]
        self._list_menus(len(values.environments))

    def __len__(self) -> int:
        return len(self.key)

    def _left_sides(self) -> tuple[Ints, Ints, Ints]:
        """Each rule's places in order, and how many it needs from each. `a, a` is `a * 2`, and `a * 0` is nothing."""
        rules = self._rules
        terms = [
            (start, items)
            for each, start in zip(rules.grounds, rules.of_statement, strict=False)
            for items in each.takes
        ]
        owner = join(start + items.owner for start, items in terms)
        place = np.searchsorted(self._codes, join(fixed_codes(items) for _, items in terms))
        pairs, pair = np.unique(owner * len(self._codes) + place, return_inverse=True)
        need = sum_by(join(items.counts(self._values) for _, items in terms), pair, len(pairs))
        owner, place = np.divmod(pairs[need > 0], max(1, len(self._codes)))
        need = need[need > 0]
        if need.dtype.kind == "f" and need.size:
            span = rules.source(owner[need.argmax()]).span
            raise ModelError("overflow", span, "this rule takes too many", f"a count can be at most {MAX_COUNT:,}")
        arity = np.bincount(owner, minlength=len(rules.statement))
        if not arity.all():
            rule = int(arity.argmin())
            message = f"{rules.name(rule)} takes nothing, so it would never stop"
            raise ModelError("bad-count", rules.source(rule).span, message, "leave that case out with `where`")
        return offsets(arity), place, need.astype(np.int64)

    def _list_menus(self, environments: int) -> None:
        rules = self._rules
        self.local = np.zeros(len(self), np.int64)
        self.local[self.of_rule[rules.environment >= 0]] = 1
        self.menu = offsets(np.where(self.local, environments, 1))
        # In a local block, a rule that holds everywhere is on each environment's menu.
        copies = np.where(self.local[self.of_rule] & (rules.environment < 0), environments, 1)
        check_size(max(self.menu[-1], copies.sum()), rules.grounds[0].statement.span, "ground rules in all")
        rule, position = spread(copies)
        menu = self.menu[self.of_rule[rule]] + np.maximum(rules.environment[rule], position)
        self.rule = rule[np.argsort(menu, kind="stable")]
        self.of_menu = offsets(np.bincount(menu, minlength=self.menu[-1]))
        self.share = np.zeros(len(self.rule))  # a rule's probability, given that no earlier one on the menu was chosen
        self.open = np.zeros(self.menu[-1], np.bool_)  # whether any rule on a menu holds
        self.partial = np.zeros(len(self), np.bool_)  # whether any menu of a block is closed

    def balance(self, blocks: Ints) -> None:
        """Brings these blocks' menus up to date with their rules."""
        rules = self._rules
        block, menus = gather(self.menu, blocks)
        menu, entries = gather(self.of_menu, menus)
        rule = self.rule[entries]
        enabled = rules.enabled[rule]
        rest = enabled & rules.takes_the_rest[rule]
        self._check_one_else(rule[rest], menu[rest])
        chance = np.where(enabled, rules.probability[rule], 0)
        remainder = 1 - np.bincount(menu, chance, len(menus))
        remainder[remainder < 1e-15] = 0
        chance[rest] = remainder[menu[rest]] / np.bincount(menu[rest], minlength=len(menus))[menu[rest]]

        self.open[menus] = np.bincount(menu, enabled, len(menus)) > 0
        self.partial[blocks] = np.bincount(block, ~self.open[menus], len(blocks)) > 0
        wrong = self.open[menus] & (np.abs(np.bincount(menu, chance, len(menus)) - 1) > TOLERANCE)
        if wrong.any():
            at = menu[(wrong[menu] & enabled)][rule[wrong[menu] & enabled].argmin()]
            listed = (menu == at) & enabled
            raise self._wrong_sum(blocks[block[at]], menus[at], rule[listed], chance[listed])
        tail = _tail_sums(chance, self.of_menu[menus + 1][menu] - 1 - entries)
        self.share[entries] = np.divide(chance, tail, out=np.zeros(len(chance)), where=chance > 0)

    def _check_one_else(self, rule: Ints, menu: Ints) -> None:
        statement = self._rules.statement[rule]
        for at in np.flatnonzero((np.diff(menu) == 0) & (np.diff(statement) != 0))[:1]:
            one, other = self._rules.source(rule[at]), self._rules.source(rule[at + 1])
            message = f"{one.label} and {other.label} are in one block, and both say `else`"
            raise ModelError("block-sum", other.span, message, "give one a probability", [(one.span, "the other")])

    def _wrong_sum(self, block: int, menu: int, members: Ints, chances: Floats) -> ModelError:
        rules = self._rules
        where = self._values.whereabouts(menu - self.menu[block] if self.local[block] else None)
        message = f"the probabilities of the block `{self.spell(block)}` sum to {chances.sum():.8g}{where}, not to 1"
        given = listing((f"{rules.name(rule)} {p:.8g}" for rule, p in zip(members, chances, strict=True)), 6)
        hint = "correct them, or write `@ else` on one rule"
        if chances.sum() < 1:
            hint = "add a rule with the same left side and `@ else`, even if it only gives the objects back"
        first, *others = (rules.grounds[statement].statement for statement in np.unique(rules.statement[members]))
        notes = [(other.span, "this rule is in the same block") for other in others[:4]]
        return ModelError("block-sum", (first.probability or first).span, f"{message}: {given}", hint, notes)

    def spell(self, block: int) -> str:
        """A block's left side, as a rule would have it."""
        entries = slice(self.first[block], self.first[block + 1])
        codes, membrane = self._codes[self.place[entries]], self.membrane[block]
        bags: dict[bool, list[str]] = {True: [], False: []}
        for name, code, need in zip(self._catalogue.spell(codes), codes, self.need[entries], strict=True):
            bags[bool(code % len(self._catalogue.regions) == membrane)].append(f"{name} * {need}" if need > 1 else name)
        inside, outside = ", ".join(bags[True]), ", ".join(bags[False])
        if membrane == ENVIRONMENT:
            return f"({inside})_here"
        charge = f"^{CHARGES[self.charge[block]]}" if self.charge[block] else ""
        return f"{outside} [{inside}]_{self._catalogue.regions[membrane]}{charge}".strip()


def _tail_sums(values: Floats, following: Ints) -> Floats:
    """Each value plus the `following` ones. Summing each run by itself keeps the digits of rare rules."""
    sums, reach = values.copy(), 1
    while (rows := np.flatnonzero(following >= reach)).size:
        sums[rows] += sums[rows + reach]
        reach *= 2
    return sums
