"""Draws parameters. Each value has a stream of its own, named by the run, the parameter, the cell and the time."""

from __future__ import annotations

import math

import numpy as np

from psystem.base.arrays import Array, Floats, Ints, Keys, combine, key_of
from psystem.engine.draws import Stream, binomial, mix, poisson, uniform
from psystem.engine.kernel import inner, kernel
from psystem.ir.distributions import DISTRIBUTIONS
from psystem.ir.model import Drawn

_KINDS = list(DISTRIBUTIONS)
UNIFORM, NORMAL, LOGNORMAL, EXPONENTIAL, GAMMA, BETA, BERNOULLI, BINOMIAL, POISSON, NEGATIVE_BINOMIAL = range(10)


def sample(name: str, drawn: Drawn, cells: int, keys: Array, period: Ints, *given: Array) -> Array:
    """By cell and run. `keys` has one row, with those of the runs."""
    distribution, shape = DISTRIBUTIONS[drawn.distribution], (cells, keys.shape[1])
    form, given = distribution.forms[drawn.form], tuple(each.astype(np.float64) for each in given)
    standard = [np.array(np.broadcast_to(each, shape), order="C").ravel() for each in form.standard(*given)]
    of_runs = combine(keys[0].view(np.uint64) ^ key_of(f"draw {name}"), period[0])
    of_cells = combine(np.full(cells, key_of("cell")), np.arange(cells))
    values = np.empty(cells * len(of_runs))
    _sample(_KINDS.index(drawn.distribution), of_cells, of_runs, standard[0], standard[-1], values)
    if drawn.form and form.names == ("mean", "sd"):
        return np.where(given[1] == 0, given[0], values.reshape(shape))
    return values.reshape(shape).astype(np.int64) if distribution.is_whole else values.reshape(shape)


@kernel
def _sample(kind: int, of_cells: Keys, of_runs: Keys, first: Floats, second: Floats, values: Floats) -> None:
    for at in range(len(values)):
        values[at] = variate(
            kind, mix(of_cells[at // len(of_runs)] ^ of_runs[at % len(of_runs)]), first[at], second[at]
        )


@inner
def variate(kind: int, stream: Stream, a: float, b: float) -> float:
    """NaN for parameters with which a sampler might not end, such as those of a standard deviation of 0."""
    if not (math.isfinite(a) and math.isfinite(b)):
        return math.nan
    if kind in (NORMAL, LOGNORMAL):
        value = a + b * _normal(stream)[0]
        return math.exp(value) if kind == LOGNORMAL else value
    if kind in (UNIFORM, EXPONENTIAL, BERNOULLI):
        u = uniform(stream)[0]
        return a + (b - a) * u if kind == UNIFORM else -a * math.log(u) if kind == EXPONENTIAL else 1.0 * (u < a)
    if min(a, b) < 0 or (kind == BINOMIAL and b > 1) or (kind >= BINOMIAL and a > 2.0**53):
        return math.nan
    if kind in (POISSON, BINOMIAL):
        return float(poisson(a, stream)[0] if kind == POISSON else binomial(int(a), b, stream)[0])
    one, stream = _log_gamma(b if kind == NEGATIVE_BINOMIAL else a, stream)
    if kind == GAMMA:
        return b * math.exp(one)
    if kind == BETA:
        return 1 / (1 + math.exp(_log_gamma(b, stream)[0] - one))
    return float(poisson(a / b * math.exp(one), stream)[0]) if b > 0 else math.nan


@inner
def _normal(stream: Stream) -> tuple[float, Stream]:
    """By the method of Box and Muller."""
    u, stream = uniform(stream)
    v, stream = uniform(stream)
    return math.sqrt(-2 * math.log(u)) * math.cos(2 * math.pi * v), stream


@inner
def _log_gamma(shape: float, stream: Stream) -> tuple[float, Stream]:
    """The logarithm of a gamma variate, which does not underflow for a small shape.

    From G. Marsaglia and W. Tsang, "A simple method for generating gamma variables" (2000).
    """
    boost, stream = uniform(stream)
    d = shape + (shape < 1) - 1 / 3
    while True:
        z, stream = _normal(stream)
        u, stream = uniform(stream)
        x = z / math.sqrt(9 * d)
        if x > -1 and math.log(u) < z * z / 2 + d * (3 * math.log1p(x) - x * (3 + x * (3 + x))):
            return math.log(d) + 3 * math.log1p(x) + (math.log(boost) / shape if shape < 1 else 0.0), stream
