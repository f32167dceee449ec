"""The definition of a step, one firing at a time. It shares no code with psystem."""

import math
from collections import Counter, defaultdict
from functools import cache

import numpy as np


def combinations(rule, bag, charges):
    """The number of ways in which a rule's block can choose its objects."""
    if rule.membrane and charges[rule.membrane - 1] != rule.charge:
        return 0
    return math.prod(math.comb(bag[place], count) for place, count in rule.takes)


def outcomes(rules, bag, charges, environment):
    """The exact chance of each result of a step, a result being how often each rule fires."""
    block_of = {rule.block: rule for rule in rules}

    @cache
    def onward(stock):
        left = Counter(dict(stock))
        ways = {block: combinations(rule, left, charges) for block, rule in block_of.items()}
        if not any(ways.values()):
            return {(0,) * len(rules): 1.0}
        result = defaultdict(float)
        for at, rule in enumerate(rules):
            chance = ways[rule.block] / sum(ways.values()) * rule.chances[environment]
            if chance:
                for fired, later in onward(frozenset((left - Counter(dict(rule.takes))).items())).items():
                    result[(*fired[:at], fired[at] + 1, *fired[at + 1 :])] += chance * later
        return result

    return onward(frozenset(bag.items()))


def sample(needs, stock, runs, seed):
    """For stocks too large to enumerate: how often each block fires in each run. `needs` is by block and object."""
    rng, needs = np.random.default_rng(seed), np.array(needs)
    stock, fired = np.tile(np.array(stock), (runs, 1)), np.zeros((runs, len(needs)), np.int64)
    while True:
        ways = np.ones(fired.shape)
        for (block, item), need in np.ndenumerate(needs):
            for taken in range(need):
                ways[:, block] *= np.maximum(stock[:, item] - taken, 0) / (taken + 1)
        ways = ways.cumsum(axis=1)
        live = np.flatnonzero(ways[:, -1])
        if not live.size:
            return fired
        block = (ways[live] <= (rng.random(live.size) * ways[live, -1])[:, None]).sum(axis=1)
        fired[live, block] += 1
        stock[live] -= needs[block]
