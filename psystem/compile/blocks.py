"""Groups ground rules into blocks."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import MAX_COUNT, Ints, combine, gather, join, key_of, offsets, spread
from psystem.base.errors import ModelError
from psystem.compile.catalogue import Catalogue
from psystem.compile.ground import fixed_codes
from psystem.compile.rules import Rules
from psystem.compile.values import Values
from psystem.ir.model import CHARGES, ENVIRONMENT
from psystem.ir.operators import sum_by


class Blocks:
    """The left side of block b is `place` and `need` at first[b]:first[b + 1].

    The order of the blocks follows from their left sides alone, and `key` names a block's random stream by its left
    side too.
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
        self.is_inner = codes[self.place] % len(regions) == np.repeat(self.membrane, arity[example])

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

    def spell(self, block: int) -> str:
        """A block's left side, as a rule would have it."""
        entries = slice(self.first[block], self.first[block + 1])
        codes, membrane = self._codes[self.place[entries]], self.membrane[block]
        bags: dict[bool, list[str]] = {True: [], False: []}
        for name, inner, need in zip(
            self._catalogue.spell(codes, labelled=True), self.is_inner[entries], self.need[entries], strict=True
        ):
            bags[bool(inner)].append(f"{name} * {need}" if need > 1 else name)
        inside, outside = ", ".join(bags[True]), ", ".join(bags[False])
        if membrane == ENVIRONMENT:
            return f"({inside})_here"
        charge = f"^{CHARGES[self.charge[block]]}" if self.charge[block] else ""
        return f"{outside} [{inside}]_{self._catalogue.regions[membrane]}{charge}".strip()
