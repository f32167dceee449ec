"""Sparse tables and edge lists cost by their rows, and mean what the full product of their ranges does."""

import numpy as np
import pytest

import psystem
from psystem.base.errors import Source
from psystem.compile.plan import Plan
from psystem.engine.simulate import Batch, CompiledModel
from psystem.resolve.declarations import resolve

HEAD = """
param n = 30
param share = 0.5
index node = 1..n
environments node
path edges = "edges.csv"
table road[node as "from", node as "to"] from edges column "rate" default 0
let scaled[a in node, b in node] = share * road[a, b]
index edge from edges by row
table source[edge]: node from edges column "from"
table goal[edge]: node from edges column "to"
table rate[edge] from edges column "rate"
object cart
initial (cart * 1000)_here
stay: (cart -> cart)_here @ else
observe cart
"""
SPELLINGS = [
    "go: (cart)_a -> (cart)_b @ share * road[a, b]",
    "go: (cart)_a -> (cart)_b @ share * road[a, b] where road[a, b] > 0",
    "go: (cart)_a -> (cart)_b @ road[a, b] / 2 where a != b",
    "go: (cart)_a -> (cart)_b @ scaled[a, b]",
    "go: (cart)_a -> (cart)_{goal[e]} @ share * rate[e] where e in edge and source[e] == a",
]


def write_edges(write, nodes):
    """Every third node has no way out."""
    edges = [(a, (a + k) % nodes + 1, (k + 1) / 8) for a in range(1, nodes + 1) if a % 3 for k in (0, 4)]
    write("edges.csv", "from,to,rate\n" + "".join(f"{a},{b},{rate}\n" for a, b, rate in sorted(edges)))
    return np.array(edges).T


def plan_of(path, **options):
    return Plan(resolve(Source(path.name, path.read_text(), path)), **options)


def counts(plan):
    model = CompiledModel(plan)
    batch = Batch(model, model.start(1, range(1, 4)), 5)
    for _ in range(5):
        batch.step(1)
    return batch.state.counts


@pytest.mark.parametrize("rule", SPELLINGS)
def test_each_spelling_draws_as_the_full_product_does(write, shortcuts, rule):
    write_edges(write, 30)
    full = plan_of(write("full.pdp", HEAD + SPELLINGS[0]), sparse=False)
    ours = plan_of(write("ours.pdp", HEAD + rule))
    assert len(full.rules.statement) > 900 and (len(ours.rules.statement) <= 80 or "scaled" in rule)
    assert np.array_equal(counts(ours), counts(full))


@pytest.mark.parametrize("rule", [SPELLINGS[0], *SPELLINGS[3:]])
def test_a_network_whose_product_is_far_beyond_the_limits_runs(load, write, rule):
    source, goal, rate = write_edges(write, nodes := 24_000)
    near = "observe near = sum(total(cart * (here == q)) * scaled[q, here] for q in node)\n"
    result = load(HEAD + near + rule).run(steps=1, seed=1, params={"n": nodes})
    arriving, leaving = (np.bincount(each.astype(int) - 1, 500 * rate, nodes) for each in (goal, source))
    assert result["near"][0, 0] == pytest.approx(arriving)
    errors = (result["cart"][0, 1] - 1000 - arriving + leaving) / np.sqrt(1 + arriving + leaving)
    assert result["cart"][0, 1].sum() == 1000 * nodes and abs(errors).max() < 6


def test_a_block_whose_rules_all_lack_a_chance_is_still_refused(load, write):
    write_edges(write, 30)
    with pytest.raises(psystem.ModelError, match="sum to 0"):
        text = HEAD.replace("stay: (cart -> cart)_here @ else", "")
        load(text + "go: (cart)_a -> (cart)_b @ road[a, b] / 0.75").run(steps=1)


def test_a_condition_that_narrows_nothing_is_refused_at_once_if_it_is_hopeless(load):
    with pytest.raises(psystem.ModelError, match="combinations to try"):
        load("environments 1..50000\nobject a\nr: (a)_p -> (a)_q where (p * q) % 49999 == 1").run(steps=1)
