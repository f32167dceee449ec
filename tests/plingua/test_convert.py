from pathlib import Path

import pytest
from hypothesis import assume, given, settings

import psystem
from tests.plingua.test_reading import TEXT
from tests.support import naive
from tests.support.statistics import assert_drawn_from
from tests.support.systems import SMALL, systems

pytestmark = pytest.mark.filterwarnings("ignore::psystem.ModelWarning")


def final(model, **options):
    return psystem.load(model).run(seed=1, **options).final_state()


def test_a_p_lingua_model_gives_the_very_same_results_as_pdp(write):
    psystem.convert(write("m.pli", TEXT), "m.pdp")
    assert final("m.pli", steps=3, runs=50).equals(final("m.pdp", steps=3, runs=50))
    assert "@ 1 - r" in Path("m.pdp").read_text()


@settings(max_examples=25)
@given(systems(SMALL))
def test_an_exported_system_has_the_outcomes_of_the_definition(write, system):
    assume(all(rule.target is None for rule in system.rules))
    try:
        psystem.convert(write("m.pdp", system.text()), "m.pli")
    except psystem.ModelError as error:
        assume("would be refused: the probabilities" not in str(error))  # pLinguaCore's groups ignore some charges
        raise
    result = psystem.load("m.pli").run(steps=1, runs=2000, seed=1, selection="proportional", observe=["n = 0"])
    table = result.final_state().query(f"environment == '{result.environments[0]}'")
    sizes = table.groupby("run")["count"].sum().reindex(range(1, 2001), fill_value=0)
    gains = [sum(n for _, n in rule.makes) - sum(n for _, n in rule.takes) for rule in system.rules]
    chances = {}
    for fired, chance in naive.outcomes(system.rules, system.bags[0], system.charges, 0).items():
        size = system.bags[0].total() + sum(times * gain for times, gain in zip(fired, gains, strict=True))
        chances[size] = chances.get(size, 0) + chance
    assert_drawn_from(sizes.tolist(), chances)


@pytest.mark.slow
def test_the_exported_spain_has_the_same_course():
    params = {"foci": 100_000, "tracing": 0.3, "doses": 0.005, "tests": 0.002}
    psystem.convert("spain.pdp", "spain.pli", params=params)
    ours = psystem.load("spain.pdp").run(days=40, seed=1, params=params)
    observe = ["dead = XD", "hospitalised = IH", "vaccinated = XV + IV + CV"]
    theirs = psystem.load("spain.pli").run(steps=400, seed=1, selection="proportional", observe=observe)
    for name in theirs:
        assert theirs.total(name)[0, 300::50] == pytest.approx(ours.total(name)[0, 30::5], rel=0.05), name


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("param n = 1 then 2 from step 30\nr: [a -> a * n]_1", "r changes at step 30"),
        ("observe n = a\nr: [a -> a]_1 where n < 5", "r watches an observable"),
        ("r: (a * 2)_1 -> (a)_2", "r moves several objects"),
    ],
)
def test_what_p_lingua_cannot_say_is_refused(cli, write, lines, says):
    finished = cli("convert", write("m.pdp", "environments 1..2\nmembranes []_1\nobject a\n" + lines), "m.pli")
    assert (finished.code, Path("m.pli").exists()) == (1, False)
    assert says in finished.err


def test_only_an_unedited_conversion_is_replaced_unasked(cli, write):
    assert [cli("convert", "sir.pdp", "m.pli").code for _ in range(2)] == [0, 0]
    edited = write("m.pli", Path("m.pli").read_text() + "/* mine */")
    assert cli("convert", "sir.pdp", "m.pli").code == 2
    assert "mine" in edited.read_text()
    assert cli("convert", "sir.pdp", "m.pli", "--force").code == 0
