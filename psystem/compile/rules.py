"""The ground rules of a whole model, in arrays: when each holds, its probability and its products."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from psystem.base.arrays import Ints, Keys, combine, join, mix, offsets, spread
from psystem.base.errors import ModelError, Span
from psystem.compile.catalogue import Catalogue
from psystem.compile.ground import Ground, Items
from psystem.compile.indices import Scope
from psystem.compile.tallies import Tallies
from psystem.compile.values import Values
from psystem.ir import expr as ir
from psystem.ir.model import Rule

_ROUNDING = 1e-9  # how far outside 0..1 arithmetic may leave a probability


class Rules:
    """Ground rules are numbered statement by statement. The arrays are complete once `fill` has seen each statement."""

    def __init__(
        self, grounds: Sequence[Ground[Rule]], codes: Ints, values: Values, catalogue: Catalogue, tallies: Tallies
    ) -> None:
        self.grounds, self._codes, self._values, self._catalogue = grounds, codes, values, catalogue
        sizes = np.array([each.scope.size for each in grounds], np.int64)
        self.of_statement = offsets(sizes)
        self.statement = np.repeat(np.arange(len(grounds)), sizes)
        self.environment = join(each.environment for each in grounds)

        def column(value: Callable[[Rule], int]) -> Ints:
            return np.fromiter((value(each.statement) for each in grounds), np.int64).repeat(sizes)

        self.membrane = column(lambda rule: rule.membrane)
        self.charge = column(lambda rule: rule.charge)
        self.next_charge = column(lambda rule: rule.next_charge)
        self.takes_the_rest = column(lambda rule: rule.probability is None) > 0
        self.enabled = np.zeros(len(self.statement), np.bool_)
        self.probability = np.zeros(len(self.statement))

        # Products: those of rule r are first[r]:first[r + 1]. A target of -1 is the rule's own environment.
        owners, fixed = [], []
        for each, start in zip(grounds, self.of_statement, strict=False):
            for owner, made in [*((items.owner, items.codes) for items in each.makes), *tallies.counters(each)]:
                owners.append(start + owner)
                fixed.append(np.zeros(len(owner), np.int64) if made is None else np.searchsorted(codes, made))
        order = np.argsort(join(owners), kind="stable")
        self.first = offsets(np.bincount(join(owners), minlength=len(self.statement)))
        self.place = join(fixed)[order]
        self.count = np.ones(len(order), np.int64)
        self.target = np.full(len(order), -1)
        parts = iter(np.split(np.argsort(order), offsets(np.array([len(o) for o in owners], np.int64))[1:]))
        self.products: list[list[Ints]] = []  # for each term of each statement, where its products stand
        for each in grounds:
            self.products.append([next(parts) for _ in each.makes])
            for _ in tallies.counters(each):
                next(parts)

    def fill(self, statement: int) -> None:
        """Evaluates all of a statement that may change with time."""
        ground, values = self.grounds[statement], self._values
        scope, holding = values.expand(ground.scope, (), ground.guards)
        enabled = self.enabled[self.of_statement[statement] : self.of_statement[statement + 1]]
        enabled[:] = False
        enabled[holding] = True
        if ground.statement.probability:
            self.probability[self.of_statement[statement] + holding] = self._chance(ground.statement.probability, scope)
        for items, products in zip(ground.makes, self.products[statement], strict=True):
            rows = np.flatnonzero(enabled[items.owner])
            self._fill_products(items, items.scope.take(rows), products[rows])

    def _chance(self, probability: ir.Expr, scope: Scope) -> np.ndarray:
        chance = self._values.evaluate(probability, scope)
        if not (valid := (chance >= -_ROUNDING) & (chance <= 1 + _ROUNDING)).all():
            row = int(valid.argmin())
            message = f"this probability is {chance[row]:.10g}{self._values.describe(scope, row)}"
            raise ModelError("bad-probability", probability.span, message, "a probability lies between 0 and 1")
        return chance.clip(0, 1)

    def _fill_products(self, items: Items, scope: Scope, products: Ints) -> None:
        term, values = items.term, self._values
        self.count[products] = items.counts(values, scope)
        if items.codes is None:
            self.place[products] = np.searchsorted(self._codes, self._catalogue.encode(term, scope))
        if term.target:
            self.target[products] = values.locate([term.target], [values.environments], scope, "an environment's name")

    def outcomes(self) -> Keys:
        """For each rule, a hash of the objects and the charge that it leaves."""
        owner = spread(np.diff(self.first))[0]
        target = np.where(self.target == self.environment[owner], -1, self.target)
        count = np.where(self._catalogue.is_object(self._codes[self.place]), self.count, 0)
        keys = self.next_charge.astype(np.uint64)
        np.add.at(keys, owner, combine(mix(self.place.astype(np.uint64)), target) * count.astype(np.uint64))
        return keys

    def source(self, rule: int) -> Rule:
        return self.grounds[int(self.statement[rule])].statement

    def variables(self, rule: int) -> dict[str, int]:
        statement = self.statement[rule]
        row = rule - self.of_statement[statement]
        return {name: int(values[row]) for name, values in self.grounds[statement].scope.variables.items()}

    def name(self, rule: int) -> str:
        """A ground rule, as its label and the values of its variables."""
        statement = self.statement[rule]
        bound = self.grounds[statement].scope.case(rule - self.of_statement[statement])
        return self.source(rule).label + (f" ({bound})" if bound else "")

    def product_span(self, rule: int, product: int) -> Span | None:
        """Where a product is written, or None if it is a counter of firings."""
        statement = self.statement[rule]
        terms = zip(self.grounds[statement].makes, self.products[statement], strict=True)
        return next((items.term.span for items, products in terms if product in products), None)
