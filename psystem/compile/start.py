"""The initial objects, and the choices that placements make among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psystem.base.arrays import MAX_COUNT, Ints, join
from psystem.base.errors import ModelError, Span
from psystem.compile.ground import Ground, Items, fixed_codes
from psystem.compile.scope import Scope
from psystem.compile.values import Values
from psystem.ir.model import Placement, Rewrite
from psystem.ir.operators import sum_by


@dataclass(frozen=True)
class Deposits:
    """Each row adds `count` objects to a cell, place * environments + position, once for each firing of `owner`."""

    owner: Ints
    cell: Ints
    count: Ints


@dataclass(frozen=True)
class Lottery:
    """A placement: `amount` firings are shared among its instances, each of which may take from one cell."""

    span: Span
    amount: int
    instances: int
    takes: Ints | None
    makes: Deposits

    def stock(self, counts: Ints) -> Ints:
        """How many each instance has to choose from in each run, given the counts by cell and run."""
        stock = np.ones((self.instances, counts.shape[1]), np.int64) if self.takes is None else counts[self.takes]
        available = (stock if stock.sum(dtype=np.float64) < 2.0**62 else stock.astype(object)).sum(axis=0)
        if self.amount > (fewest := int(available.min())) and (self.takes is not None or not fewest):
            message = f"{self.amount:,} are to be placed, but there are only {fewest:,} to choose from"
            raise ModelError("bad-count", self.span, message, "place fewer, or start with more")
        if available.max() > MAX_COUNT:
            raise self.overflow()
        return stock

    def overflow(self) -> ModelError:
        return ModelError("overflow", self.span, "this places too many", f"a count can be at most {MAX_COUNT:,}")


def _cells(items: Items, codes: Ints, values: Values) -> Ints:
    return np.searchsorted(codes, fixed_codes(items)) * len(values.environments) + items.scope.environments


def _deposits(terms: Sequence[Items], codes: Ints, values: Values) -> Deposits:
    cells = join(_cells(items, codes, values) for items in terms)
    return Deposits(join(items.owner for items in terms), cells, join(items.counts(values) for items in terms))


def initial_counts(initial: Sequence[Ground[Rewrite]], codes: Ints, values: Values) -> Ints:
    """The counts by place and environment."""
    terms = [items for each in initial for items in each.makes]
    deposits, environments = _deposits(terms, codes, values), len(values.environments)
    counts = sum_by(deposits.count, deposits.cell, len(codes) * environments)
    if counts.dtype.kind == "f":
        span = next(items.term.span for items in reversed(terms) if counts.argmax() in _cells(items, codes, values))
        raise ModelError("overflow", span, "there are too many of this object", f"a count can be at most {MAX_COUNT:,}")
    return counts.reshape(len(codes), environments)


def lottery(placement: Placement, ground: Ground[Rewrite], codes: Ints, values: Values) -> Lottery:
    amount = int(values.counts(placement.amount, Scope(), "the number to place")[0])
    takes = _cells(ground.takes[0], codes, values) if ground.takes else None
    return Lottery(placement.amount.span, amount, ground.scope.size, takes, _deposits(ground.makes, codes, values))
