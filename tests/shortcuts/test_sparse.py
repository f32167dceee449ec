"""Sparse tables and edge lists cost by their rows, and mean what the full product of their ranges does."""

import tracemalloc

import numpy as np
import pytest
from scipy.signal import convolve
from scipy.sparse import csr_array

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
CROSS = [[0, 1, 0], [1, 1, 1], [0, 1, 0]]
SPELLINGS = [
    "go: (cart)_a -> (cart)_b @ share * road[a, b]",
    "go: (cart)_a -> (cart)_b @ share * road[a, b] where road[a, b] > 0",
    "go: (cart)_a -> (cart)_b @ road[a, b] / 2 where a != b",
    "go: (cart)_a -> (cart)_b @ scaled[a, b]",
    "let o[a in node] = sum(road[a, b] for b in node)\ngo: (cart)_a -> (cart)_b @ road[a, b] / 2 if o[a] > 0 else 0",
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


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("(road[here, q] * v[q]) ^ power", lambda v, road: road.power(0.5) @ v**0.5),
        ("(0.9 if q == here else road[here, q]) * v[q]", lambda v, road: 0.9 * v + road @ v),
        ("road[here, j] * road[q, j] * v[q] for j in node", lambda v, road: road @ (road.T @ v)),
        ("v[q] * ((q - here) % n == 1 or (here - q) % n == 2)", lambda v, _: np.roll(v, -1) + np.roll(v, 2)),
        (
            "v[q] * (distance[here, q] < 2 * power + 0.1)",
            lambda v, _: convolve(v.reshape(100, 60), CROSS, "same").ravel(),
        ),
    ],
)
def test_usual_sums_over_neighbours_do_not_build_their_product(load, write, term, expected):
    source, goal, rate = write_edges(write, nodes := 6000)
    text = "param power = 0.5\nlet v[q in node] = total(cart * here * (here == q))\n"
    text += "let distance[a in node, b in node] = sqrt((floor((a - 1) / 60) - floor((b - 1) / 60))^2"
    text += f" + ((a - 1) % 60 - (b - 1) % 60)^2)\nobserve y = sum({term} for q in node) combined by sum\nmetric m = y"
    model, road = load(HEAD + text), csr_array((rate, (source.astype(int) - 1, goal.astype(int) - 1)), (nodes, nodes))
    found = model.run(steps=0, params={"n": nodes})["y"][0, 0]
    assert found == pytest.approx(expected(1000.0 * np.arange(1, nodes + 1), road))
    swept = model.sweep({"power": [0.25, 0.5]}, steps=0, params={"n": nodes}).to_pandas()
    assert swept["m"].iloc[-1] == pytest.approx(found.sum())


def test_a_batch_is_cut_to_fit_its_largest_formula(load):
    text = "index k = 1..700\nobject a{k}\ninitial (a{i})_here\nr: (a{i} -> a{i})_here\n"
    model = load(text + "observe y[i in k] = max(a{j} * abs(i - j) for j in k)")
    model.run(steps=1)
    tracemalloc.start()
    try:
        assert model.run(steps=1, runs=100)["y"][99, 1, 0, 0] == 699 and tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()


def test_a_block_whose_rules_all_lack_a_chance_is_still_refused(load, write):
    write_edges(write, 30)
    with pytest.raises(psystem.ModelError, match="sum to 0"):
        text = HEAD.replace("stay: (cart -> cart)_here @ else", "")
        load(text + "go: (cart)_a -> (cart)_b @ road[a, b] / 0.75").run(steps=1)


def test_a_condition_that_narrows_nothing_is_refused_at_once_if_it_is_hopeless(load):
    with pytest.raises(psystem.ModelError, match="combinations to try"):
        load("environments 1..50000\nobject a\nr: (a)_p -> (a)_q where (p * q) % 49999 == 1").run(steps=1)
