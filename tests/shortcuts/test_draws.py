"""Vector loops and slots change no draw, and every way to split a block is multinomial."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

from psystem.base.errors import Source
from psystem.compile.plan import Plan
from psystem.engine.binomials import BATCH, REAL, SHORT, WHOLE, binomials
from psystem.engine.draws import binomial
from psystem.engine.pointers import pointer
from psystem.engine.simulate import Batch, CompiledModel
from psystem.resolve.declarations import resolve
from tests.support.statistics import assert_drawn_from
from tests.support.stepping import Stepper
from tests.support.systems import systems

DRAWS = 500_000


@numba.njit
def both_ways(trials, chances, streams, size):
    """The draws and the streams after them: in batches of this size, and one by one."""
    drawn, after = np.empty((2, len(trials)), np.int64), np.stack((streams, streams))
    whole, real, short = np.zeros(WHOLE, np.int64), np.zeros(REAL), np.zeros(SHORT, np.float32)
    for at in range(0, len(trials), size):
        given = pointer(trials, at), pointer(chances, at), pointer(after, at), pointer(drawn, at)
        binomials(min(size, len(trials) - at), *given, pointer(whole), pointer(real), pointer(short))
    for at in range(len(trials)):
        drawn[1, at], after[1, at] = binomial(trials[at], chances[at], streams[at])
    return drawn, after, (whole, real, short)  # which must live to the end


@pytest.mark.parametrize("size", [13, BATCH])
@pytest.mark.parametrize(
    ("trials", "means"),
    [
        ((1, 30), (0.01, 15)),
        ((20, 60), (9, 30)),
        ((1, 1e6), (1e-12, 10)),
        ((100, 1e7), (8, 100)),
        ((1e3, 1e9), (100, 1e9)),
        ((1e9, 9e18), (1e-3, 9e18)),
    ],
)
def test_a_batch_of_binomials_equals_the_single_draws(trials, means, size):
    random = np.random.default_rng(1)
    trials, means = (np.exp(random.uniform(*np.log(each), DRAWS)) for each in (trials, means))
    trials = trials.astype(np.int64)
    chances = np.minimum(means / trials, 0.5) * (random.random(DRAWS) > 0.01)
    drawn, after, _ = both_ways(trials, chances, random.integers(0, 2**64, DRAWS, np.uint64), size)
    assert np.array_equal(*drawn) and np.array_equal(*after[:, chances > 0])


def states(text, **options):
    model = CompiledModel(Plan(resolve(Source("random.pdp", text))))
    batch = Batch(model, model.start(1, range(1, 7)), 3, **options)
    for _ in range(3):
        batch.step(1)
        yield batch.state.counts.tolist(), batch.state.charges.tolist()


@settings(max_examples=60)
@given(systems(conserving=True))
def test_slots_give_what_the_list_of_firings_does(system):
    assert list(states(system.text())) == list(states(system.text(), listing=True))


def test_slots_follow_probabilities_that_differ_between_runs_and_days():
    text = """
    environments 1..2
    object a, b, c
    initial (a * 40, b * 5)_here
    observe share = b / (a + b + c)
    one:   (a -> b)_here @ share if step != 2 else 0
    two:   (a)_q -> (c)_{3 - q} @ (1 - share) / 3
    three: (a -> c * step)_here @ (1 - share) / 2 where share > 0.2
    rest:  (a -> a)_here @ else
    back:  (c -> a)_here
    """
    assert list(states(text)) == list(states(text, listing=True))


def fired(trials, chances, runs):
    rules = "".join(f"r{at}: (a -> b{{{at}}})_here @ {chance}\n" for at, chance in enumerate(chances))
    stepper = Stepper(f"object a, b{{0..9}}\ninitial (a * {trials})_here\n{rules}", runs).step()
    return stepper.firings([f"r{at}" for at in range(len(chances))])[:, 0]


@pytest.mark.parametrize(
    ("trials", "chances"),
    [
        (3, [0.2, 0.3, 0.5]),
        (40, [0.02, 0.9, 0.05, 0.03]),
        (14, [0.25, 0.25, 0.25, 0.25]),
        (30, [0.1, 0, 0.45, 0.45, 0]),
    ],
)
def test_a_block_splits_multinomially(trials, chances):
    cells = np.indices([trials + 1] * (len(chances) - 1)).reshape(len(chances) - 1, -1).T
    cells = np.column_stack([cells, trials - cells.sum(axis=1)])[cells.sum(axis=1) <= trials]
    mass = stats.multinomial(trials, chances).pmf(cells)
    expected = dict(zip(map(tuple, cells[mass > 0].tolist()), mass[mass > 0], strict=True))
    assert_drawn_from(list(map(tuple, fired(trials, chances, 50_000).tolist())), expected)


@pytest.mark.parametrize("trials", [4, 20, 5000])
def test_a_rule_without_a_chance_changes_no_draw(trials):
    plain, padded = fired(trials, [0.1, 0.6, 0.3], 200), fired(trials, [0, 0.1, 0, 0.6, 0.3, 0], 200)
    assert np.array_equal(plain, padded[:, [1, 3, 4]])
