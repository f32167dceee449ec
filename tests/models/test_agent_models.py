"""The classic agent models against theory, and against plain programs."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import psystem
from tests.support.statistics import LEVEL

pytestmark = pytest.mark.slow


def assert_alike(ours, theirs):
    """Two samples of runs, by run and figure, have the same means."""
    assert stats.ttest_ind(ours, theirs, equal_var=False).pvalue.min() > LEVEL, (np.mean(ours, 0), np.mean(theirs, 0))


@pytest.mark.parametrize("name", ["schelling", "wealth", "network_sir", "sugarscape"])
def test_check_has_no_doubt_about_an_example(name):
    assert [str(finding) for finding in psystem.check(name) if finding.severity != "note"] == []


def plain_schelling(random, side, residents, steps):
    """The moves in each step."""
    spots = [(2 + cell // side, 2 + cell % side) for cell in random.permutation(side * side).tolist()]
    town, homes, free = np.zeros((side + 4, side + 4), np.int8), spots[:residents], spots[residents:]
    for resident, home in enumerate(homes):
        town[home] = 1 + resident % 2
    for _ in range(steps):
        moves = 0
        for resident in random.permutation(residents).tolist():
            (x, y), group = homes[resident], 1 + resident % 2
            if np.count_nonzero(town[x - 2 : x + 3, y - 2 : y + 3] == group) - 1 < 8:
                goal, moves = random.integers(len(free)), moves + 1
                homes[resident], free[goal] = free[goal], homes[resident]
                town[x, y], town[homes[resident]] = 0, group
        yield moves


def test_schelling_s_residents_settle_as_in_a_plain_program():
    result = psystem.load("schelling").run(steps=8, runs=200, seed=1, params={"side": 40, "residents": 1280})
    random = np.random.default_rng(1)
    assert_alike(result.total("moves")[:, 1:], [list(plain_schelling(random, 40, 1280, 8)) for _ in range(40)])
    assert result.total("segregation")[:, 0].mean() == pytest.approx(0.5, abs=0.005)


def test_nearly_half_have_nothing_if_all_give_in_turn():
    def plain(random, people=2000):
        wealth = [1] * people
        for _ in range(60):
            for giver, ahead in zip(random.permutation(people), random.integers(1, people, people), strict=True):
                if wealth[giver]:
                    wealth[giver] -= 1
                    wealth[(giver + ahead) % people] += 1
        return wealth.count(0) / people

    penniless = psystem.load("wealth").run(steps=60, runs=40, seed=1, params={"people": 2000}).total("penniless")[:, -1]
    random = np.random.default_rng(1)
    assert_alike(penniless, [plain(random) for _ in range(15)])
    assert penniless.mean() == pytest.approx(0.46, abs=0.01)


def test_fewer_have_nothing_if_all_give_at_once(load):
    """Each is then an M/D/1 queue whose mean length is 1, and so is empty with a chance of sqrt(2) - 1."""
    model = load("""
        individual Person { wealth: integer = 1, receiver: Person }
        initial Person() * 10_000
        phase choose
        choose: Person() -> Person(receiver = pick(other Person()) if wealth > 0 else none)
        phase pay
        pay: Person() -> Person(wealth += count(Person(receiver = self)) - (wealth > 0))
        observe penniless = Person(wealth = 0) / Person
    """)
    assert model.run(steps=300, seed=1).total("penniless")[0, 100:].mean() == pytest.approx(math.sqrt(2) - 1, abs=0.002)


def test_an_epidemic_on_a_random_network_has_the_size_that_percolation_gives():
    passes = 0.05 / (1 - 0.95 * 0.9)  # the chance that a case infects one contact, up to the day of its recovery
    size = optimize.brentq(lambda z: 1 - z - 0.999 * math.exp(-6 * passes * z), 0.1, 1)
    recovered = psystem.load("network_sir").run(days=300, runs=20, seed=1).total("recovered")[:, -1] / 10_000
    assert stats.ttest_1samp(recovered, size).pvalue > LEVEL
    assert recovered.std() < 0.02


def plain_sugarscape(random, steps):
    """The survivors, and their mean vision, metabolism and wealth."""
    x, y = np.indices((50, 50))
    capacity = np.maximum(0, 4 - np.minimum(np.hypot(x - 15, y - 15), np.hypot(x - 35, y - 35)) // 5)
    sugar, cells = capacity.copy(), random.permutation(2500)[:400].tolist()
    ants = {divmod(cell, 50): (random.integers(1, 7), random.integers(1, 5), random.uniform(5, 25)) for cell in cells}
    for _ in range(steps):
        for x, y in random.permutation(list(ants)).tolist():
            vision, metabolism, wealth = ants.pop((x, y))
            seen = [(0, (x, y))]
            for far in range(1, vision + 1):
                seen += [(far, ((x + a * far) % 50, (y + b * far) % 50)) for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1))]
            *_, goal = max((sugar[cell], -far, random.random(), cell) for far, cell in seen if cell not in ants)
            wealth, sugar[goal] = wealth + sugar[goal] - metabolism, 0
            if wealth > 0:
                ants[goal] = vision, metabolism, wealth
        sugar = np.minimum(capacity, sugar + 1)
    return len(ants), *np.mean(list(ants.values()), axis=0)


def test_sugarscape_selects_the_ants_that_a_plain_program_does():
    result, random = psystem.load("sugarscape").run(steps=30, runs=100, seed=1), np.random.default_rng(1)
    names = "ants", "mean_vision", "mean_metabolism", "mean_wealth"
    ours = np.column_stack([result.total(name)[:, -1] for name in names])
    assert_alike(ours, [plain_sugarscape(random, 30) for _ in range(20)])


def test_a_ward_has_the_queues_of_theory(load):
    """Erlang's and Cobham's formulas for 10 beds and two priorities give 8 in bed, and 0.129 and 1.51 waiting."""
    model = load("""
        day = 48 steps
        individual Patient { urgent, in_bed: flag }
        object bed
        initial (bed * 10)_here
        phase leave
        leave: Patient(in_bed) -> (bed)_here    rate 1 / 4
        phase arrive
        arrive: -> new Patient(urgent = chance(0.3))    rate 2
        phase admit
        admit: Patient(not in_bed), (bed)_here -> Patient(in_bed = true)    highest urgent first
        observe beds = Patient(in_bed)
        observe urgent = Patient(urgent, not in_bed)
        observe routine = Patient(not urgent, not in_bed)
    """)
    result = model.run(days=300, runs=600, seed=1)
    for name, expected in (("beds", 8), ("urgent", 0.129), ("routine", 1.51)):
        means = result.total(name)[:, 100:].mean(axis=1)
        assert stats.ttest_1samp(means, expected).pvalue > LEVEL, (name, means.mean())
        assert stats.sem(means) < 0.08 * expected
