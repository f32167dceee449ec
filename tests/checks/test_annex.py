"""The faults of the published Spain annex, put back one at a time."""

import re

import pytest

import psystem
from psystem.base.files import RULES

SPAIN = (RULES / "spain.pdp").read_text(encoding="utf-8")
KNOWN = {("never-made", "r49"), ("never-fires", "r49"), ("never-fires", "r53")}
WIDE_IRR = "IRR{age, isolation, 0..0}", "IRR{age, isolation, 0..MXInc}"


def alarms(path, text):
    """The code of each error and warning, with the label of the rule in whose line it stands."""
    lines = text.splitlines()
    return {(f.code, lines[f.line - 1].partition(":")[0]) for f in psystem.check(path) if f.severity != "note"}


def changed(label, old, new):
    line = re.search(rf"(?m)^{label}:.*", SPAIN)[0]
    assert old in line
    return line, line.replace(old, new, 1)


def removed(label):
    return changed(label, label, "#")


def added(lines):
    return "\nr59:", f"\n{lines}\nr59:"


@pytest.mark.slow
def test_the_corrected_model_gives_no_false_alarm(cli):
    assert alarms("spain.pdp", SPAIN) == KNOWN
    finished = cli("check", "spain.pdp")
    assert finished.code == 0
    assert re.search(r"proved: the probabilities of .* sum to 1\nproved: `people` is constant", finished.out)


REPEATED = "r38b: I{i,j,1} []_1^+ -> IHH{i} []_1 @ Sint[i]\nr39b: I{i,j,1} []_1^+ -> Iv{i,j,1} []_1 @ 1 - Sint[i]"
FAULTS = {
    "r1 has garbled indices": ([changed("r1", "IRR{i,k,0}", "IRR{k,i,0}")], {("index-range", "r1")}),
    "r5 makes an IRR that nothing takes": ([changed("r5", "IRR{i,k,0}", "IRR{i,k,n}")], {("index-range", "r5")}),
    "r5, if that IRR is declared": ([changed("r5", "IRR{i,k,0}", "IRR{i,k,n}"), WIDE_IRR], {("never-taken", "r5")}),
    "r41 does too": ([changed("r41", "IRR{i,k,0}", "IRR{i,k,n}"), WIDE_IRR], {("never-taken", "r41")}),
    "r7 is missing": ([removed("r7")], {("never-made", "r11"), ("never-fires", "r11")}),
    "r8 is missing": ([removed("r8")], {("never-taken", "r111"), ("never-made", "r12"), ("never-fires", "r12")}),
    "r38 and r39 come twice": (
        [added(REPEATED)],
        {("block-sum", "r38b"), ("duplicate-rule", "r66"), ("duplicate-rule", "r67")},
    ),
    "r61 has a stray range": (
        [changed("r61", "@ Sint[i]", "@ Sint[i] where n in 1..j")],
        {("block-sum", "r61"), ("duplicate-rule", "r61")},
    ),
    "r62 has one too": (
        [changed("r62", "- Sint[i]", "- Sint[i] where n in 1..j")],
        {("block-sum", "r61"), ("duplicate-rule", "r62")},
    ),
    "r66 makes IHH with two indices": ([changed("r66", "IHH{i}", "IHH{i,1}")], {("misuse", "r66")}),
    "r75 has no complement": ([removed("r75b")], {("block-sum", "r75")}),
    "r96 loses the person": ([changed("r96", "XR{i,1}, ", "")], {("invariant", "r96")}),
    "r109 makes ITvc": ([changed("r109", "-> IT{", "-> ITvc{")], {("undeclared", "r109")}),
    "r109, if ITvc is declared": (
        [changed("r109", "-> IT{", "-> ITvc{"), added("object ITvc{age, community}")],
        {("never-taken", "r109"), ("invariant", "r109")},
    ),
    "re14 takes I from the environment": (
        [changed("re14", "Iv{", "I{")],
        {("never-made", "re14"), ("never-fires", "re14"), ("invariant", "re14"), ("never-taken", "re2")},
    ),
    "re15 does too": (
        [changed("re15", "Iv{", "I{")],
        {("never-made", "re15"), ("never-fires", "re15"), ("invariant", "re15"), ("never-taken", "re2")},
    ),
    "re15 makes XR with one index": ([changed("re15", "XR{i,1}", "XR{i}")], {("misuse", "re15")}),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_fault_is_found_and_placed(fault, write):
    text, (edits, expected) = SPAIN, FAULTS[fault]
    for old, new in edits:
        text = text.replace(old, new, 1)
    assert alarms(write("faulty.pdp", text), text) - KNOWN == expected


@pytest.mark.slow
def test_a_shortage_of_tokens_shows_in_a_run_as_contacts_left_over(load):
    def left_over(plenty):
        return load(SPAIN.replace("10^15", plenty)).run(days=30, seed=1, observe=["d"]).total("d").max()

    assert left_over("9_000_000") > left_over("10^15") == 0
