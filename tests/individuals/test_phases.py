"""Phases with names, and their order."""

from pathlib import Path

import pytest

from psystem.base.errors import ModelError, Source
from psystem.resolve.declarations import resolve


def phases(folder: Path, main: str, module: str = "") -> str:
    """The phases in order. In the texts `;` ends a line, and a line `.` is a rule."""
    for name, text in (("main", f'individual A {{}};import "module.pdp";{main}'), ("module", module)):
        lines = (f"{name}{at}: A() -> A()" if line == "." else line for at, line in enumerate(text.split(";")))
        (folder / f"{name}.pdp").write_text("\n".join(lines))
    path = folder / "main.pdp"
    acts = sorted(resolve(Source(path.name, path.read_text(), path)).acts, key=lambda act: act.phase)
    return " ".join({act.phase: act.phase_name + "*" * act.in_turn for act in acts}.values())


@pytest.mark.parametrize(
    ("main", "module", "order"),
    [
        ("phase 20;.;phase 2.5;.", ".", "1 2.5 20"),
        (".;phase move;.;phase look;.;phase move;.", "", "1 move look"),
        ("phases look, move, rest;phase move;.;phase look;.", "phase rest;.", "look move rest"),
        ("phases close = 30, rise = 32;phase rise;.;phase close;.", "phase 31;.;phase 32;.", "close 31 rise"),
        ("phase a;.;phase b;.", "phase x before b;.;phase y after a;.;phase z after a;.", "a y z x b"),
        ("phase 10;.;phase 20;.", "phase x after 10;.;phase y before x;.", "10 y x 20"),
        ("phase a;.;phase x after a;.;phases a, y, x", "phase y after a;.", "a y x"),
        ("phase in turn;.;phase 2;.;phase x after 2 in turn;.", "", "1* 2 x*"),
        ("phase after;phase in turn;.;phase turn;.", "", "after* turn"),
    ],
)
def test_phases_come_in_the_stated_order(tmp_path, main, module, order):
    assert phases(tmp_path, main, module) == order


@pytest.mark.parametrize(
    ("main", "module", "said"),
    [
        ("phase a;.", "phase b;.", "write `phases "),
        ("phases a, b;.;phase a;.", "", "is in phase 1"),
        ("phase a;.;phase x after a;.", "phase y after a;.", "nothing says whether"),
        ("phase a;.;phase b;.", "phase b;.;phase a;.", "contradictory"),
        ("phases a = 2, b = 1;phase a;.", "", "contradictory"),
        ("phases a, a;phase a;.", "", "a before a"),
        ("phase a after b;.;phase b after a;.", "", "contradictory"),
        ("phases look, move;phase mvoe;.", "", "did you mean `move`"),
        ("phase look;.;phase x after lok;.", "", "did you mean `look`"),
        ("phases a = 1;.", "phases a = 2", "two numbers"),
        ("phase a;.;phase 3 after a;.", "", "has a number"),
        ("phase a;.;phase x after a;.;phase x before a;.", "", "placed twice"),
        ("phase a in turn;.", "phase a;.", "write `phase a in turn`"),
        ("object o;phase in turn;r: (o)_here -> new A()", "", "no subject"),
    ],
)
def test_an_unclear_order_is_an_error(tmp_path, main, module, said):
    with pytest.raises(ModelError, match=said):
        phases(tmp_path, main, module)
