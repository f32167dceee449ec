"""What the points of a sweep say about each parameter: a response surface, or indices of sensitivity."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import ndtri, stdtrit

from psystem.base.arrays import Floats
from psystem.studies.designs import MORRIS_LEVELS, problem, shares

Effect = tuple[str, str, float, float]  # the kind, the term, its value, and half the width of its 95% interval


_GROUPS = 20  # of runs, for the jackknife


class Surface:
    """A polynomial of degree 2 in parameters that are scaled to run from -1 to 1, fitted by least squares.

    `misfits` are the margins that would hold if the points were a random sample, from the HC3 sandwich estimator.
    """

    def __init__(self, points: Floats, values: Floats, ranges: Floats) -> None:
        (low, high), known = ranges.T, np.isfinite(values)
        coded, values = (2 * (points - low) / np.where(high > low, high - low, 1) - 1)[known], values[known]
        levels = [len(np.unique(column)) for column in coded.T]
        varied = [at for at, count in enumerate(levels) if count > 1]
        self.terms: list[tuple[int, ...]] = [(), *((at,) for at in varied), *combinations(varied, 2)]
        self.terms += [(at, at) for at in varied if levels[at] > 2]
        design = self._design(coded)
        self.is_determined = bool(varied) and np.linalg.matrix_rank(design) == len(self.terms)
        if not self.is_determined:
            return
        self._known, self._solver = known, np.linalg.pinv(design)
        self.coefficients = self._solver @ values
        self.coefficients[np.abs(self.coefficients) < 1e-12 * np.abs(values).max()] = 0
        residuals, spare = values - design @ self.coefficients, len(values) - len(self.terms)
        with np.errstate(all="ignore"):
            left_out = residuals / (1 - (design * self._solver.T).sum(axis=1))
            self.misfits = stdtrit(spare, 0.975) * np.sqrt(self._solver**2 @ left_out**2)
        is_tested = spare and np.ptp(values)  # a surface with a term for each point goes through them all
        self.explained = 1 - (residuals**2).sum() / (len(values) * values.var()) if is_tested else np.nan

    def _design(self, coded: Floats) -> Floats:
        return np.column_stack([coded[:, list(term)].prod(axis=1) for term in self.terms])

    def __call__(self, coded: Floats) -> Floats:
        return np.asarray(self._design(coded) @ self.coefficients)

    def effects(self, names: Sequence[str], runs: Floats, *, is_sampled: bool) -> Iterator[Effect]:
        """`runs` are the values by point and run."""
        if self.is_determined:
            margins = np.hypot(
                noise(runs, lambda means: self._solver @ means[self._known]), self.misfits if is_sampled else 0
            )
            for term, value, margin in zip(self.terms, self.coefficients, margins, strict=True):
                yield "coefficient", " * ".join(names[at] for at in term) or "centre", value, margin
            yield "fit", "R squared", self.explained, np.nan


def noise(runs: Floats, estimate: Callable[[Floats], Floats]) -> Floats:
    """The 95% margins that the draws give to an estimate from the points' means. With one run they are unknown.

    All points share each run's draws, so their errors are alike, and only the runs are independent. This is the
    jackknife over groups of runs.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a point without a value
        means, groups = np.nanmean(runs, axis=1), min(runs.shape[1], _GROUPS)
        if groups < 2:
            return estimate(means) * np.nan
        others = (np.nanmean(runs[:, np.arange(runs.shape[1]) % groups != left], axis=1) for left in range(groups))
        estimates = np.array([estimate(np.where(np.isnan(each), means, each)) for each in others])
    return np.asarray(stdtrit(groups - 1, 0.975) * np.sqrt((groups - 1) * (estimates - estimates[0]).var(axis=0)))


def sensitivity(design: str, names: Sequence[str], size: int, seed: int, runs: Floats) -> Iterator[Effect]:
    """`runs` are the values by point and run. It needs every point, so a metric with a gap has none."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if not np.isfinite(means := np.nanmean(runs, axis=1)).all():
            return
    is_morris, none = design == "morris", np.full(len(names), np.nan)
    kinds = {"mu*": "mu_star", "mu": "mu", "sigma": "sigma"} if is_morris else {"first order": "S1", "total": "ST"}
    points = shares(design, len(names), size, seed)

    def analyse(values: Floats, resamples: int, suffix: str = "") -> Floats:
        from SALib.analyze import morris, sobol

        cube, options = problem(len(names)), {"num_resamples": resamples, "seed": np.random.default_rng(seed)}
        with warnings.catch_warnings(action="ignore"):  # of a metric that never varies
            if is_morris:
                found = morris.analyze(cube, points, values, num_levels=MORRIS_LEVELS, **options)
            else:
                found = sobol.analyze(cube, values, calc_second_order=False, **options) if np.ptp(values) else {}
        return np.array([found.get(key + suffix, none) for key in kinds.values()], np.float64)

    # SALib's margins are for the choice of the points. Its bootstrap takes their number for large.
    margins = analyse(means, 1000, "_conf") * stdtrit(size - 1, 0.975) / ndtri(0.975) * np.sqrt(size / (size - 1))
    if runs.shape[1] > 1:
        margins = np.hypot(margins, noise(runs, lambda values: analyse(values, 2)))
    for kind, values, reaches in zip(kinds, analyse(means, 2), margins, strict=True):
        yield from ((kind, *each) for each in zip(names, values.tolist(), reaches.tolist(), strict=True))
