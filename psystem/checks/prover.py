"""Proves that a formula is 0 for all values of its unknowns, or finds values for which it is not."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import sympy
from sympy.logic.algorithms.lra_theory import UnhandledInput
from sympy.logic.inference import satisfiable

from psystem.base.errors import ModelError
from psystem.checks.symbolic import Decide, Sym, Symbolic, TooHard, exact
from psystem.compile.outcomes import TOLERANCE

_MAX_PATHS, _MAX_TRIALS, _MAX_SIZE = 512, 400, 2000
_USUAL = (0.5, 0.25, 0.1, 0, 1, 2, 10, 1000, 10**6)

_NOISE = sympy.Rational(1, 10**14)  # of a coefficient, that 64 bits may leave where it should cancel
# The terms whose sum should be 0, and the probabilities among them.
Claim = Callable[[Decide], tuple[Sequence[Sym], Sequence[Sym]]]


@dataclass(frozen=True)
class Counterexample:
    values: dict[str, float]
    residue: float

    def __str__(self) -> str:
        return " for " + ", ".join(f"{name} = {value:g}" for name, value in self.values.items()) if self.values else ""


def examine(claim: Claim, symbolic: Symbolic) -> bool | Counterexample:
    """True if the claim is proved, and False if it is neither proved nor refuted."""
    proved = True
    try:
        for path, (terms, chances) in _paths(claim):
            if _vanishes(residue := sympy.Add(*terms), terms, chances) or _impossible(path):
                continue
            if found := _refute(residue, chances, path, symbolic):
                return found
            proved &= residue.is_real is True and all(_impossible([*path, side]) for side in (residue > 0, residue < 0))
    except (TooHard, ModelError):  # the second: a formula has no value on a path that may never be taken
        return False
    return proved


def _paths(claim: Claim) -> Iterator[tuple[list[Sym], tuple[Sequence[Sym], Sequence[Sym]]]]:
    """The claim for each way in which its comparisons can go, with those comparisons."""
    waiting: list[list[Sym]] = [[]]
    path: list[Sym] = []

    def decide(test: Sym) -> bool:
        if test in (sympy.true, sympy.false):
            return bool(test)
        if test not in path and ~test not in path:
            waiting.append([*path, ~test])
            path.append(test)
        return test in path

    for _ in range(_MAX_PATHS):
        if not waiting:
            return
        path = waiting.pop()
        yield path, claim(decide)
    raise TooHard


def _vanishes(residue: Sym, terms: Sequence[Sym], chances: Sequence[Sym]) -> bool:
    """A small coefficient is no 0: what it multiplies may be large."""
    if residue.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo) or sympy.count_ops(residue) > _MAX_SIZE:
        return False
    if residue == 0 or sympy.expand(sympy.together(residue).as_numer_denom()[0]) == 0:
        return True
    parts, left = [_coefficients(term) for term in terms], _coefficients(residue)
    left = {
        key: value for key, value in left.items() if abs(value) > _NOISE * max(abs(part.get(key, 0)) for part in parts)
    }
    if not left:
        return True
    # Tables are printed to a few digits. A tiny multiple of a probability, which is at most 1, stays tiny.
    for chance in map(_coefficients, chances):
        key = next((key for key in left if key != 1), None)
        share = left[key] / chance[key] if key in chance else 0
        rest = {each: left.get(each, 0) - share * chance.get(each, 0) for each in {*left, *chance}}
        offset = rest.pop(sympy.S.One, 0)
        if max(abs(offset), abs(offset + share)) <= TOLERANCE and all(
            abs(rest[each]) <= _NOISE * abs(chance.get(each, 0)) for each in rest
        ):
            return True
    return bool(residue.has(sympy.sin, sympy.cos, sympy.exp, sympy.log)) and sympy.simplify(residue) == 0


def _coefficients(formula: Sym) -> dict[Sym, Sym]:
    return {key: value for key, value in sympy.expand(formula).as_coefficients_dict().items() if value}


def _impossible(path: Sequence[Sym]) -> bool:
    linear = [test for test in path if not isinstance(test, sympy.Ne)]
    try:
        return bool(linear) and satisfiable(sympy.And(*linear), use_lra_theory=True) is False
    except UnhandledInput:
        return False


def _refute(residue: Sym, chances: Sequence[Sym], path: Sequence[Sym], symbolic: Symbolic) -> Counterexample | None:
    symbols = sorted(sympy.Tuple(residue, *chances, *path).free_symbols, key=lambda each: (each.name, each.dummy_index))
    for values in islice(_trials(symbols, path, symbolic), _MAX_TRIALS):
        try:
            fits = all(test.xreplace(values) for test in path) and all(0 <= p.xreplace(values) <= 1 for p in chances)
            if fits and abs(found := float(residue.xreplace(values))) > (TOLERANCE if chances else 0):
                return Counterexample({symbol.name: float(values[symbol]) for symbol in symbols}, found)
        except TypeError:  # these values leave a formula undefined
            continue
    return None


def _trials(symbols: Sequence[Sym], path: Sequence[Sym], symbolic: Symbolic) -> Iterator[dict[Sym, Sym]]:
    """The present values; then one changed; then all at random."""
    present = {symbol: symbolic.present[symbol] for symbol in symbols}
    edges = {abs(n) + step for n in sympy.Tuple(*path, *present.values()).atoms(sympy.Rational) for step in (-1, 0, 1)}
    usual = [*map(exact, _USUAL), *sorted(edges), *sorted(edge / 2 for edge in edges)]
    choices = {s: [v for v in usual if s not in symbolic.whole or (v.is_integer and v >= present[s])] for s in symbols}
    yield present
    for symbol in symbols:
        yield from ({**present, symbol: value} for value in choices[symbol])
    generator = random.Random(0)
    while symbols:
        yield {symbol: generator.choice([present[symbol], *choices[symbol]]) for symbol in symbols}
