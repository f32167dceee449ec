"""A fault is reported at the words that cause it, with the cause and a hint."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psystem
from psystem.base.files import RULES

HEAD = "membranes []_1\nobject a, b, x{1..3}\ninitial [a * 10, b]_1\nkeep: [x{3} -> x{3}]_1\n"


@pytest.mark.parametrize(
    ("lines", "code", "words", "says"),
    [
        ("r: [a --> b]_1", "syntax", "-->", "the arrow is `->`"),
        ("r: [a -> b]_1;", "syntax", ";", "remove the `;`"),
        ("[a -> b]_1", "syntax", "[", "starts with a label"),
        ("r: [a -> x{1]_1", "syntax", "]", "add `}`"),
        ("parm p = 1", "syntax", "parm", "did you mean `param`?"),
        ("param rate = 1\nr: [a -> b]_1 @ rat", "undeclared", "rat", "did you mean `rate`?"),
        ("r: [A -> b]_1", "undeclared", "A", "did you mean `a`?"),
        ("r: [a -> b]_2", "undeclared", "]_2", "the membranes are 1"),
        ("observe n = fired(kep)", "undeclared", "kep", "did you mean `keep`?"),
        ("keep: [a -> b]_1", "duplicate", "keep", "the first one"),
        ("r: [x{i} -> x{i - 1}]_1 where i < 3", "index-range", "i - 1", "index 0 is out of range for i = 1"),
        ("r: [a -> b]_1 @ 0.6\ns: [a -> a]_1 @ 0.6", "block-sum", "0.6", "sum to 1.2, not to 1: r 0.6, s 0.6"),
        ("environments 1..2\nr: [a -> b]_1 @ 1 / here", "block-sum", "1 / here", "0.5 in environment 2"),
        ("param p = 1 then 0.5 from step 4\nr: [a -> a]_1 @ p", "block-sum", "p", "at step 4"),
        ("r: [a -> b]_1 @ else\ns: [a -> a]_1 @ else", "block-sum", "s: [a -> a]_1 @ else", "both say `else`"),
        ("initial [b * (7 / 2)]_1", "bad-count", "7 / 2", "is 3.5"),
        ("r: [a -> b * (1 - 2)]_1", "bad-count", "1 - 2", "is -1"),
        ("r: [a * 0 -> b]_1", "bad-count", "r: [a * 0 -> b]_1", "never stop"),
        ("place 11 at random [a -> b]_1", "bad-count", "11", "only 10"),
        ("r: [a]_1 -> []_1^+\ns: [b]_1 -> []_1^-", "charge-conflict", "r: [a]_1 -> []_1^+", "s with charge -"),
        ("initial [b * 2^63]_1", "overflow", "2^63", "at most 9,223,372,036,854,775,807"),
        ("r: [a -> a * 10^6]_1", "overflow", "a * 10^6", "`a` overflow at step 3"),
        ("r: [a * step -> b]_1", "misuse", "step", "a left side cannot depend"),
        ("r: [a -> b]_1 where b > 0", "misuse", "b", "only in an observable"),
        ("let n = " + "(" * 50 + "1" + ")" * 50, "too-large", "(", "nested"),
    ],
)
def test_a_fault_is_placed_and_explained(load, lines, code, words, says):
    with pytest.raises(psystem.ModelError) as raised:
        load(HEAD + lines).run(steps=10)
    span = raised.value.diagnostic.span
    assert (raised.value.code, span.text) == (code, words)
    assert span.line > 4
    assert says in str(raised.value)


def test_a_count_may_reach_the_largest_64_bit_number(load):
    model = load("membranes []_1\nobject a, b\ninitial [a * 9223372036854775806, b]_1\nr: [b -> a]_1\nobserve a")
    assert model.run(steps=1)["a"][0, 1, 0] == 2**63 - 1


def test_a_fault_in_a_module_names_the_module(load, write):
    write("parts/wrong.pdp", "\nr: [a -> c]_1")
    with pytest.raises(psystem.ModelError, match=r"wrong\.pdp:2:10"):
        load(HEAD + 'import "parts/wrong.pdp"')


def test_a_message_holds_no_terminal_commands(load):
    with pytest.raises(psystem.ModelError) as raised:
        load(HEAD + 'import "\x1b[2J"')
    assert "\x1b" not in str(raised.value)


TEXT = (RULES / "predator_prey.pdp").read_text(encoding="utf-8")
WORDS = [*"[](){},=*^-+/@:_'\"\n0", "", "..", "->", "where", " in ", "here", "day", "inf", "Hare", "valley", "1e99"]


@settings(max_examples=300)
@given(st.integers(0, len(TEXT)), st.integers(0, 8), st.sampled_from(WORDS))
def test_a_damaged_model_runs_or_gets_a_diagnostic(load, at, cut, word):
    with contextlib.suppress(psystem.ModelError):
        assert load(TEXT[:at] + word + TEXT[at + cut :]).run(steps=6, seed=1).seed == 1


def test_a_rule_that_reads_an_empty_observable_names_it(load):
    text = (
        "object a, b\ninitial (a)_here\nobserve share = b / b\nr: (a -> a)_here @ 0.3 * share\ns: (a -> )_here @ else"
    )
    with pytest.raises(psystem.ModelError, match="`share` has no value at step 1"):
        load(text).run(steps=1)
