"""The draws of individuals from a distribution."""

from __future__ import annotations

import numpy as np

from psystem.engine import sampling
from psystem.engine.individuals.machine import from_bits, to_bits


def variate(kind: int, key: int, first: int, second: int) -> int:
    """The parameters and the result are doubles, as their bits."""
    return int(to_bits(sampling.variate(kind, np.uint64(key), from_bits(first), from_bits(second))))
