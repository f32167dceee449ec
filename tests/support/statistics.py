"""Tests of fit. A correct sampler fails one with a chance of about one in a million."""

from collections import Counter

import numpy as np
from scipy import stats

LEVEL = 1e-6


def assert_drawn_from(sample, chances):
    """A chi-squared test, with rare outcomes pooled. `chances` maps each possible outcome to its chance."""
    seen = Counter(sample)
    assert not seen.keys() - chances.keys(), "an impossible outcome was drawn"
    bins = [[0, 0.0]]
    for outcome, chance in sorted(chances.items(), key=lambda item: item[1]):
        if bins[-1][1] >= 20:
            bins.append([0, 0.0])
        bins[-1][0] += seen[outcome]
        bins[-1][1] += chance * seen.total()
    observed, expected = np.array(bins).T
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), max(1, len(bins) - 1)) > LEVEL


def assert_normal(sample, mean, deviation):
    """For whole numbers of any size; `mean` must be whole too, so that the difference is exact."""
    assert stats.kstest((np.asarray(sample) - mean) / deviation, "norm").pvalue > LEVEL
