import json
import subprocess
import sys

import pytest
from hypothesis import given, settings

import psystem
from tests.support.stepping import Stepper
from tests.support.systems import SMALL, systems

HEAD = "membranes []_1\nobject a, b, c\nfinal b, c\ninitial [a * 10]_1\nparam p = 0.5\nparam q = 0.5\n"


@pytest.fixture
def check(write):
    return lambda lines, **options: psystem.check(write("m.pdp", HEAD + lines), **options)


def two_rules(one, other):
    return f"r: [a -> b]_1 @ {one}\ns: [a -> c]_1 @ {other}"


@pytest.mark.parametrize(
    "lines",
    [
        two_rules("p", "1 - p"),
        two_rules("p * q", "else"),
        two_rules("p / (p + q)", "q / (p + q)"),
        two_rules("(1 - p) * (1 - q)", "p + q - p * q"),
        two_rules("exp(-p)", "1 - exp(-p)"),
        two_rules("sin(p)^2", "cos(p)^2"),
        two_rules("min(p, q)", "max(1 - p, 1 - q)"),
        two_rules("t[1] * p + t[1] * (1 - p)", "t[2]") + "\ntable t[1..2] = 0.3333333, 0.6666667",
        two_rules("1 where step < 5", "1 where step >= 5"),
        two_rules("1 where step < 5", "1 where step > 9"),
        two_rules("n / (n + 1)", "1 / (n + 1)") + "\nobserve n = b",
        "param n = 4\nobject x{1..n}\nfinal x\nr: [a -> x{i}]_1 @ 1 / n",
    ],
)
def test_a_sum_that_always_holds_is_proved(check, lines):
    assert check(lines) == []


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        (two_rules("p", "q"), "sum to 0.75 for p = 0.25, q = 0.5"),
        (two_rules("p", "1 - q"), "sum to 0.75 for p = 0.25, q = 0.5"),
        (two_rules("p", "0.5"), "sum to 0.75 for p = 0.25"),
        (two_rules("1 where step <= 70", "1 where step >= 70"), "sum to 2 for step = 70"),
        (two_rules("0.5", "0.5 where n < 3") + "\nobserve n = b", "sum to 0.5 for n = 10"),
    ],
)
def test_a_sum_that_holds_only_now_gets_values_that_break_it(check, lines, says):
    (finding,) = check(lines)
    assert (finding.code, finding.severity, finding.line) == ("block-sum", "error", 7)
    assert says in finding.message


def test_what_is_neither_proved_nor_refuted_is_said_to_be_so(check):
    (finding,) = check(two_rules("floor(2 * p) / 2", "1 - floor(p) / 2 - floor(p + 0.5) / 2"))
    assert (finding.code, finding.severity) == ("unproved", "warning")


@pytest.mark.parametrize(
    ("lines", "found"),
    [
        ("r: [a * 2 -> b]_1\nobserve n = a + 2 * b", []),
        ("r: [a -> b]_1\nobserve n = a + fired(r)", []),
        ("param k = 1\nr: [a -> b * k, c * (1 - k)]_1\nobserve n = a + b + c", []),
        ("r: [a * 3 -> b]_1\nobserve n = a + 2 * b", ["r changes `n` by -1"]),
        ("param k = 1\nr: [a -> b * k]_1\nobserve n = a + b", ["r changes `n` by -0.5 for k = 0.5"]),
        ("r: [a]_1 -> b []_1\nobserve n = [a + b]_1", ["r changes `n` by -1"]),
        (
            "environments 1..2\nr: [a]_1 -> a []_1\ns: (a)_1 -> (b)_2\nobserve n = here * (a + b)",
            ["s changes `n` by +1"],
        ),
        ("r: [a -> b]_1\nobserve n = a * c", ["`n` was not proved to be constant"]),
    ],
)
def test_an_invariant_is_proved_or_its_breaker_is_named(check, lines, found):
    assert [finding.message for finding in check(lines + "\ninvariant n is constant")] == found


@pytest.mark.parametrize(
    ("lines", "code", "says"),
    [
        ("object d\nr: [a -> d]_1", "never-taken", "`d` in membrane 1 is made by r"),
        ("r: [a -> b]_1\ns: [a]_1^- -> []_1", "never-fires", "membrane 1 never has charge -"),
        ("r: [a -> b]_1\ns: [a -> c]_1 @ 0", "never-fires", "its probability is 0"),
        ("r: [a -> b]_1\ns: [b -> c]_1 where 1 > 2", "never-fires", "meet its conditions"),
        ("object d\nr: [a -> b]_1\ns: [c -> d]_1\nt: [d -> b]_1", "never-fires", "without it, neither can t"),
        ("r: [a -> b]_1\ns: b []_1 -> []_1", "never-made", "`b` in the environment"),
        ("r: [a -> b, c]_1 @ 0.5\ns: [a -> c, b]_1 @ 0.5", "duplicate-rule", "s repeats r"),
        ("initial [b]_1\nr: [a]_1 -> []_1^+\ns: [b -> c]_1", "charge-conflict", "may fire in one step"),
        ("r: [a -> b]_1\ns: [a * 2 -> c]_1", "contest", "the blocks of r, s may compete for a"),
    ],
)
def test_a_doubt_is_reported_without_being_an_error(check, lines, code, says):
    findings = check(lines)
    assert any(finding.code == code and says in finding.message for finding in findings)
    assert all(finding.severity != "error" for finding in findings)


def test_rules_that_time_keeps_apart_do_not_conflict(check):
    assert check("r: [a -> b]_1\ns: [b]_1 -> [c]_1^+") == []


def test_the_settings_are_those_given(check):
    assert [f.code for f in check(two_rules("p", "1 - p"), params={"p": 2})][:1] == ["bad-probability"]


def test_faults_of_every_stage_are_reported_at_once(cli, write):
    lines = [
        "object x{1..2}, d, e",
        "r1: [e --> b]_1",
        "r2: [b -> bb]_1",
        "r3: [x{i} -> x{i + 1}]_1",
        "r4: [a -> c, d]_1 @ 0.7",
        "let k = 1 +* 2",
        "r5: [c -> c * k]_1",
    ]
    finished = cli("check", write("m.pdp", HEAD + "\n".join(lines)), "--format", "json")
    report = json.loads(finished.out)
    assert finished.code == 1
    assert [(f["severity"], f["code"], f["line"] - 6) for f in report["findings"]] == [
        *[("error", "syntax", 2), ("error", "undeclared", 3), ("error", "index-range", 4)],
        *[("error", "block-sum", 5), ("error", "syntax", 6), ("warning", "never-taken", 5)],
    ]
    place = {"file": "m.pdp", "line": 9, "column": 11, "end_line": 9, "end_column": 13}
    assert place.items() <= report["findings"][1].items()
    assert (report["format_version"], report["proved"]) == (1, [])


@settings(max_examples=40)
@given(systems(SMALL))
@pytest.mark.slow
def test_a_rule_that_is_said_never_to_fire_never_does(write, system):
    findings = psystem.check(write("m.pdp", system.text()))
    assert [finding for finding in findings if finding.severity == "error"] == []
    dead = [finding.message.split()[0] for finding in findings if finding.code == "never-fires"]
    stepper, labels = Stepper(system.text(), runs=20), [rule.label for rule in system.rules]
    for _ in range(4):
        assert not stepper.step().firings(labels)[..., [labels.index(label) for label in dead]].any()


def test_a_run_does_not_wait_for_the_libraries_of_other_commands():
    script = "import sys, psystem; psystem.load('sir').run(days=1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"sympy", "networkx", "matplotlib", "pandas"} & set(loaded)
