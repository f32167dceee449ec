"""Distributions as a model writes them, beside SciPy's."""

import math

import numpy as np
from scipy import stats

from tests.support.statistics import LEVEL, assert_drawn_from

CONTINUOUS = {
    "uniform(-2, 5)": stats.uniform(-2, 7),
    "normal(3, 0.5)": stats.norm(3, 0.5),
    "normal(sd = 2, mean = 1)": stats.norm(1, 2),
    "lognormal(1, 0.4)": stats.lognorm(0.4, scale=math.e),
    "lognormal(mean = 2, sd = 2)": stats.lognorm(math.sqrt(math.log(2)), scale=math.sqrt(2)),
    "exponential(4)": stats.expon(scale=4),
    "exponential(rate = 4)": stats.expon(scale=0.25),
    "gamma(2.5, 3)": stats.gamma(2.5, scale=3),
    "gamma(0.05, 1)": stats.gamma(0.05),
    "gamma(1e9, 1)": stats.gamma(1e9),
    "gamma(1, rate = 4)": stats.gamma(1, scale=0.25),
    "gamma(mean = 6, sd = 3)": stats.gamma(4, scale=1.5),
    "beta(6, 4)": stats.beta(6, 4),
    "Beta(0.3, 0.5)": stats.beta(0.3, 0.5),
    "beta(mean = 0.25, sd = 0.25)": stats.beta(0.5, 1.5),
}
DISCRETE = {
    "bernoulli(0.1)": stats.bernoulli(0.1),
    "binomial(12, 0.8)": stats.binom(12, 0.8),
    "binomial(900, 0.3)": stats.binom(900, 0.3),
    "poisson(0.7)": stats.poisson(0.7),
    "poisson(250)": stats.poisson(250),
    "negative_binomial(8, 2)": stats.nbinom(2, 0.2),
}


def assert_follows(sample, written):
    if written in CONTINUOUS:
        assert stats.kstest(sample, CONTINUOUS[written].cdf).pvalue > LEVEL, written
    else:
        chances = DISCRETE[written].pmf(np.arange(1000))
        assert_drawn_from(sample.tolist(), {k: p for k, p in enumerate(chances) if p > 0})
