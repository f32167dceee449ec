"""Every input gives a model or a diagnostic. `HYPOTHESIS_PROFILE=long` tries 20,000 inputs in each test."""

import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import psystem
from psystem.base.errors import Source
from psystem.base.files import RULES
from psystem.compile.plan import Plan
from psystem.loading import read_system
from psystem.sheets.grid import split

_MANUAL = "".join(path.read_text("utf-8") for path in sorted((Path(__file__).parents[2] / "docs").glob("*.md")))
PDP = [text for text in re.findall(r"(?ms)^```pdp.*?\n(.*?)^```", _MANUAL) if not re.search(r"\.(csv|txt|asc)", text)]
PDP += [(RULES / f"{name}.pdp").read_text("utf-8") for name in ("sir", "predator_prey", "wolves", "town_and_country")]
PLI = [
    *re.findall(r"(?ms)^```pli (?!herd).*?\n(.*?)^```", _MANUAL),  # that one leaves its values undefined
    """@model<probabilistic>
def grow(n) { x{i} [a*2]'1 --> +[x{i+1}, b*(n-1)]'1 :: n / 3 : 1 <= i < n, i <> 2; }
def main() {
  let k = 3; let p{1} = 0.25; /* two places */
  @mu = [[[[]'1]'0]'101,101 [[[]'1]'0]'102,102]'p;
  @ms(1,101) = a*10, x{1}; @ms(0,102) += x{j} : 1 <= j <= k;
  call grow(k);
  [[b]'101 []'102 --> []'101 [b]'102]'p :: 4 * p{1};
  -[a --> #]'1,101 :: 1;
}
""",
]
ODD = ["0", "-1", "0.5", "1e400", "9^9^9", "10^12", "9" * 30, "inf", "2021-02-30", '""', "\0", "→", "²", "٣", "\n", "_"]
TOKEN = re.compile(r'#.*|"[^"\n]*"|[\w\']+(?:\.\d+)?|-+>|\.\.|[<>=!:+]=|::|\s+|.')


@st.composite
def edited(draw, samples, token=TOKEN):
    """A right text in which a few tokens are dropped, doubled, moved or replaced. Random text rarely gets as far."""
    tokens = token.findall(draw(st.sampled_from(samples)))
    words = sorted({each for sample in samples for each in token.findall(sample) if not each.startswith("# ")})
    places = [at for at, each in enumerate(tokens) if each.strip(" ") and not each.startswith("# ")]
    for at in draw(st.lists(st.sampled_from(places), min_size=1, max_size=3)):
        alike = [each for each in words if each[0].isalpha() == tokens[at][:1].isalpha()]
        others = st.sampled_from(tokens) | st.sampled_from(alike) | st.sampled_from(ODD) | st.text(max_size=3)
        tokens[at] = draw(st.sampled_from(["", "{1}", "{1}", "{1}", "{0} {1}", "{1} {0}"])).format(
            tokens[at], draw(others)
        )
    return "".join(tokens).encode(errors="replace")


@contextmanager
def a_model_or_a_diagnostic():
    try:
        with warnings.catch_warnings(action="ignore", category=psystem.ModelWarning):
            yield
    except psystem.ModelError as error:
        assert re.match(r".+?(:\d+:\d+)?: error\[[\w-]+\]: \S", str(error)) and "\nhint: " in str(error)


@pytest.mark.parametrize(("name", "samples"), [("m.pdp", PDP), ("m.pli", PLI)], ids=["pdp", "pli"])
@given(data=st.data())
def test_the_parsers(write, name, samples, data):
    path = write(name, data.draw(edited(samples) | edited(samples) | edited(samples) | st.binary(max_size=60)))
    with a_model_or_a_diagnostic():
        Plan(read_system(path))


@given(edited(PDP))
def test_fmt_is_settled_after_one_pass(write, text):
    path = write("m.pdp", text)
    with a_model_or_a_diagnostic():
        psystem.fmt(path)
        assert psystem.fmt(path) == []


HERDS = """index valley from herds
index age = 1..2
table herds[valley, age] from "t.csv" default 0
object a
r: (a -> a * floor(herds[1, 1]))_here"""
CALENDAR = "day = 1 step\nstart = 2020-03-01\nparam p = 1\nobject a\nr: (a -> a * p)_here"
ROLL = """individual A { n: real, s: up | down, mate: A, kin: list of A }
initial A(n, s, mate, kin) from "t.csv"
r: A() -> A(n = 1)"""
TABLES = {
    HERDS: [
        'valley,age,herds\nNorth,1,10\nNorth,2,"1,200.5"\nSouth,2,5\n',
        "Censo 2020\n\nValley;1;2;Total\n01 Añisclo;1.200;30,5;1.230,5\nTotal;1.200;30,5;1.230,5\n\nFuente: INE\n",
    ],
    CALENDAR: ["date\tp\n01/03/2020\t1\n14/03/2020\t2\n", "day,p\n1,3\n9,4\n"],
    ROLL: ["id,n,s,mate,kin\n1,0.5,up,2,1 2\n2,7,down,,\n"],
}


def read_with(model, write):
    psystem.load(write("m.pdp", model)).run(steps=0, params={"p": "t.csv"} if model == CALENDAR else {})


def test_the_samples_are_right(write):
    for name, text in [*(("m.pdp", each) for each in PDP), *(("m.pli", each) for each in PLI)]:
        plan = Plan(read_system(write(name, text)))
        assert len(plan.blocks) or plan.system.species
    for model, texts in TABLES.items():
        for text in texts:
            write("t.csv", text)
            read_with(model, write)


@pytest.mark.parametrize("model", TABLES, ids=["table", "calendar", "individuals"])
@given(data=st.data())
def test_the_table_reader(write, model, data):
    write("t.csv", data.draw(edited(TABLES[model], re.compile(r"\w+|.", re.DOTALL)) | st.binary(max_size=60)))
    with a_model_or_a_diagnostic():
        read_with(model, write)


@given(st.lists(st.lists(st.text('a1,;"\n ', min_size=1).filter(str.strip), min_size=3, max_size=3), min_size=2))
def test_quoted_cells_come_back_as_they_were(rows):
    text = "sep=;\n" + "".join(";".join('"' + cell.replace('"', '""') + '"' for cell in row) + "\n" for row in rows)
    assert split(Source("t.csv", text)).rows == [[cell.strip() for cell in row] for row in rows]
