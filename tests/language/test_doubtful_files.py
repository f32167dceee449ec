"""The reader infers only on proof. What it leaves out or cannot prove, it says."""

import re
import zipfile

import openpyxl
import pytest

import psystem

RULE = "object x\nr: (x -> x)_here\n"
KEYED = 'index valley = "North", "South"\ntable t[valley] from "t.csv" default 0\nobserve v[i in valley] = t[i]\n'
FOUND = 'index valley from t\ntable t[valley] from "t.csv" default 7\nobserve v[i in valley] = t[i]\n'
BY_ROW = 'index row from "t.csv" by row\ntable t[row] from "t.csv"\nobserve v[i in row] = t[i]\n'
WIDE = (
    'index valley = "North", "South"\nindex kind = "goats", "sheep"\ntable t[valley, kind] from "t.csv" default 0\n'
    "observe v[i in valley, k in kind] = t[i, k]\n"
)
ACROSS = "index valley from t\nindex kind from t\n" + WIDE.split("\n", 2)[2]
NUMBERED = KEYED.replace('"North", "South"', "1..3")
AGES = 'index age = "under 15", "65 and over"\ntable t[age] from "t.csv"\nobserve v[i in age] = t[i]\n'
DATED = "day = 1 step\nstart = 2020-03-01\n" + BY_ROW
COMMA = 'decimal_mark = "comma"\n'
FOUR = "valley,t\nNorth,11\nSouth,23\nEast,35\nWest,47\n"
RISKS = [1, *(1 + n / 100 for n in range(12, 23))]

# The model, the file, the values, and what a warning must say. An empty text stands for no warning.
READ = {
    "three decimals between commas": (
        BY_ROW,
        "a,t\n" + "".join(f"x,{v:.3f}\n" for v in RISKS).replace("1.000", "1"),
        RISKS,
        "",
    ),
    "which may be thousands": (KEYED, "valley,t\nNorth,1.200\nSouth,800\n", [1.2, 800], "as if the point set off"),
    "a setting beats an unread column": (
        COMMA + KEYED,
        "code;valley;t\n1.1;North;1.200\n1.2;South;800\n",
        [1200, 800],
        "",
    ),
    "an unread column only suggests": (KEYED, "area;valley;t\n1,5;North;1.200\n2;South;800\n", [1200, 800], "not read"),
    "a column that is read proves": (
        KEYED + 'table area[valley] from "t.csv"\n',
        "area;valley;t\n1,5;North;1.200\n2;South;800\n",
        [1200, 800],
        "",
    ),
    "a setting beats that too": (
        'decimal_mark = "point"\n' + KEYED + 'table area[valley] from "t.csv"\n',
        "area;valley;t\n1,5;North;1.200\n2;South;800\n",
        [1.2, 800],
        "the other way",
    ),
    "a column that the setting cannot read": (
        COMMA + KEYED,
        "valley,t\nNorth,1.234\nSouth,0.5\n",
        [1.234, 0.5],
        "cannot be read",
    ),
    "a total proves": (KEYED, "valley;t\nNorth;1.200\nSouth;800\nTotal;2.000\n", [1200, 800], ""),
    "one column proves nothing": (BY_ROW, "t\n1.200\n800\n2.500\n", [1.2, 800, 2.5], "decimal_mark"),
    "a total with a name": (FOUND, FOUR + "Total España,116\n", [11, 23, 35, 47], ""),
    "a total on top, of a declared index": (KEYED, "valley,t\nCountry total,34\nNorth,11\nSouth,23\n", [11, 23], ""),
    "subtotals": (
        FOUND,
        FOUR.replace("East", "Subtotal A,34\nEast") + "Subtotal B,82\nTotal,116\n",
        [11, 23, 35, 47],
        "",
    ),
    "a row called Sum": (FOUND, FOUR + "Sum,116\n", [11, 23, 35, 47], "`Sum` is the sum"),
    "a sum with any name": (
        FOUND,
        FOUR.replace("East", "España,116\nEast"),
        [11, 23, 116, 35, 47],
        "`España` is the sum",
    ),
    "a name that only sounds so": (FOUND, FOUR + "Total Care Farm,5\n", [11, 23, 35, 47, 5], "Total Care Farm"),
    "All Saints": (FOUND, FOUR + "All Saints,5\n", [11, 23, 35, 47, 5], ""),
    "a total that rows are missing from": (FOUND, FOUR + "Total,500\n", [11, 23, 35, 47], "not the sum"),
    "a rounded total": (BY_ROW, "farm,t\nA,10.4\nB,20.4\nC,30.4\nTotal,61.3\n", [10.4, 20.4, 30.4], ""),
    "a total in the first row": (BY_ROW, "farm,t\nTotal,61\nA,11\nB,20\nC,30\n", [11, 20, 30], ""),
    "a total without a label": (BY_ROW, "t\n11\n20\n35\n66\n", [11, 20, 35, 66], "this row is the sum"),
    "marked rows": (
        FOUND,
        FOUR.replace("East", "*East").replace("West", "(1) West"),
        [11, 23, 35, 47],
        "`*East` is marked",
    ),
    "a footnote with a figure": (
        KEYED,
        "valley,t\nNorth,1\nSouth,5\n* Provisional,2020\n",
        [1, 5],
        "left out as a footnote",
    ),
    "a title with figures": (KEYED, "East,30\nvalley,t\nNorth,1\nSouth,5\n", [1, 5], "left out as a title"),
    "no header, by row": (BY_ROW, "1.5\n2.5\n7\n", [2.5, 7], "taken for the header"),
    "a misspelt first column": (
        WIDE,
        "valley,goat,sheep\nNorth,10,1\nSouth,20,2\n",
        [0, 1, 0, 2],
        "did you mean `goats`",
    ),
    "a column of codes": (WIDE, "code,valley,goats,sheep\n7,North,10,1\n8,South,20,2\n", [10, 1, 20, 2], ""),
    "Total for the values": (
        KEYED,
        "valley,dead,well,Total\nNorth,1,99,100\nSouth,2,198,200\n",
        [100, 200],
        "not dead, well",
    ),
    "ditto marks": (FOUND, 'valley,source,t\nEast,census,5\nNorth,",10\nSouth,",21\n', [5, 10, 21], ""),
    "stray quotes": (FOUND, 'valley,source,t\nEast,a,5\nNorth,"b,10\nSouth,c",21\n', [5, 21], "quotation marks"),
    "a note of two lines": (FOUND, 'valley,note,t\nEast,"one, and\ntwo",5\nWest,,6\n', [5, 6], ""),
    "a last member with gaps": (
        FOUND,
        "valley,t,a,b,c\nMadrid,10,1,1,1\nSanta Cruz de Tenerife,,..,..,..\n",
        [10, 7],
        "",
    ),
    "a row of units": (KEYED, "valley,t\n,(head)\nNorth,10\nSouth,20\n", [10, 20], ""),
    "units over numbers alone": (BY_ROW, "age,t\nyears,kg\n1,10\n2,20\n", [10, 20], ""),
    "units with a scale": (KEYED, "valley,t\nUnit,thousands\nNorth,10\nSouth,20\n", [10, 20], "as they stand"),
    "a scale in a title": (KEYED, "Unidades: miles\nvalley,t\nNorth,10\nSouth,20\n", [10, 20], "as they stand"),
    "a scale in a heading": (KEYED, "valley,cows (thousands)\nNorth,10\nSouth,20\n", [10, 20], "as they stand"),
    "two rows of headings": (KEYED, "valley,t,,u\n,Males,Total,\nNorth,4,9,1\nSouth,5,7,1\n", [4, 5], "second row"),
    "a repeated heading": (KEYED, "valley,t,t.1\nNorth,1,3\nSouth,2,4\n", [1, 2], "`t.1` is not"),
    "rows that are numbered": (NUMBERED, "No.,class,t\n1,3,35\n2,2,20\n3,1,10\n", [35, 20, 10], "and not `class`"),
    "a key under another heading": (NUMBERED, "class,n\n3,1\n2,2\n1,3\n", [3, 2, 1], ""),
    "subtotals with any name": (
        FOUND,
        "valley,t\nES1,30\nES11,10\nES12,20\nES2,70\nES21,30\nES22,40\n",
        [30, 10, 20, 70, 30, 40],
        "`ES1` is the sum of the rows next",
    ),
    "one subtotal of large numbers": (
        FOUND,
        "valley,t\nA,10123\nB,20456\nC,30579\nD,41007\nE,5003\n",
        [10123, 20456, 30579, 41007, 5003],
        "`C` is the sum",
    ),
    "a rounded sum with any name": (FOUND, FOUR + "UK,117\n", [11, 23, 35, 47, 117], "`UK` is the sum"),
    "shares of 1": (FOUND, "valley,t\nA,0.5\nB,0.3\nC,0.2\n", [0.5, 0.3, 0.2], ""),
    "a total that shows a gap": (KEYED, "valley,t\nNorth,10\nTotal,65\n", [10, 0], "not the sum"),
    "a column that shows one": (WIDE, "valley,goats,sheep,Total\nNorth,1,2,7\n", [1, 2, 0, 0], "not the sum"),
    "a part among wholes": (KEYED, "valley,sex,t\nNorth,Total,10\nSouth,F,7\n", [10, 7], "only of `F`"),
    "an empty total": (KEYED, "valley,sex,t\nNorth,Total,\nNorth,F,7\n", [0, 0], "this total is empty"),
    "a year among members": (ACROSS, "valley,year,goats,sheep\nNorth,2020,1,2\n", [2020, 1, 2], "`year` is read as"),
    "a row below the total": (FOUND, FOUR + "Total,116\nPer farm,29\n", [11, 23, 35, 47, 29], "below the total"),
    "a row apart": (FOUND, FOUR + "\nYear,2020\n", [11, 23, 35, 47, 2020], "stands apart"),
    "a mean": (FOUND, FOUR + "Mean,29\n", [11, 23, 35, 47, 29], "a summary"),
    "a source": (FOUND, FOUR + "Ministry of Agriculture, 2020\n", [11, 23, 35, 47, 2020], "a source and its year"),
    "a note without a mark": (FOUND, FOUR + "Provisional data,\n", [11, 23, 35, 47, 7], "has no figure"),
    "an empty cell in one column": (BY_ROW, 't\n10\n""\n35\n', [10, 35], "empty line"),
    "a code for no value": (KEYED, "valley,t\nNorth,-999\nSouth,2\n", [-999, 2], "a code for no value"),
    "a number that spills over": (KEYED, "valley,t,note\nNorth,1,200\nSouth,800,\n", [1, 800], "start of 1,200"),
    "whole numbers far above the rest": (KEYED, "valley,t\nNorth,12.457\nSouth,807\n", [12.457, 807], "as if the"),
    "a date among numbers": (DATED, "n,t\na,10\nb,2020-05-03\n", [10, 64], "a date among numbers"),
    "a date without signs": (DATED, "n,t\na,20200314\n", [20200314], "looks like a date"),
    "month names": (
        DATED,
        'n,t\na,2 Mar 2020\nb,"March 3rd, 2020"\nc,04-MAR-20\nd,5 de marzo de 2020\ne,6. März 2020\n'
        'f,2020. március 7.\ng,08MAR2020\nh,"Mon, 9 Mar 2020"\ni,Sept 1 2020\n',
        [2, 3, 4, 5, 6, 7, 8, 9, 185],
        "",
    ),
    "times of day": (
        DATED,
        "n,t\na,2020-03-02T18:00:00\nb,2020-03-03 23:59:59.5+01:00\nc,3/14/2020 6:05 PM\n",
        [2, 3, 14],
        "",
    ),
    "two-digit years": (DATED, "n,t\na,2/28/20\nb,3/2/20\n", [-1, 2], ""),
    "of another century": (DATED, "n,t\na,28/02/99\n", [-7671], "1999-02-28"),
}
REFUSED = {
    "another number, the same words": (AGES, "age,t\nunder 15,10\n85 and over,20\n", "no member `85 and over`"),
    "another country's code": (KEYED.replace("North", "ES-AN"), "valley,t\nPT-AN,1\n", "no member `PT-AN`"),
    "two numbers run together": (KEYED.replace("North", "plot 12"), "valley,t\nplot 1 2,1\n", "no member `plot 1 2`"),
    "the code of another member": (
        'index valley from "codes.csv" alias "code"\n' + KEYED.partition("\n")[2],
        "valley,t\n02 North,1\n",
        "no member `02 North`",
    ),
    "no header": (KEYED, "North,10\nSouth,20\n", "has no header"),
    "tabs prove nothing": (
        BY_ROW,
        "a\tt\n" + "".join(f"x\t{v:.3f}\n" for v in RISKS).replace("1.000", "1"),
        "decimal_mark",
    ),
    "a year that may come first": (DATED, "n,t\na,20-03-14\n", "2014-03-20 or 2020-03-14"),
    "a word in place of a number": (KEYED, "valley,t\nNorth,unknown\nSouth,20\n", "`unknown` is not a number"),
}


@pytest.mark.parametrize("case", READ)
def test_a_file_is_read_rightly_and_doubts_are_told(load, write, told, case):
    model, text, values, says = READ[case]
    write("t.csv", text)
    result, warnings = told(load(model + RULE).run, steps=0)
    assert result["v"].ravel().tolist() == pytest.approx(values)
    assert says in warnings if says else not warnings


@pytest.mark.parametrize("case", REFUSED)
def test_a_file_that_would_be_misread_is_refused(load, write, case):
    model, text, says = REFUSED[case]
    write("t.csv", text), write("codes.csv", "valley,code\nNorth,01\nSouth,02\n")
    with pytest.raises(psystem.ModelError, match=rf"(?s)t\.csv:\d+:\d+: .*{re.escape(says)}"):
        load(model + RULE).run(steps=0)


@pytest.mark.parametrize("command", ["check", "show"])
def test_each_table_has_a_line(cli, write, command):
    write("t.csv", "Census\nvalley;t;area\n;head;ha\nNorth;1,5;3\nTotal;1,5;3\nSource: INE\n")
    line = (
        "t.csv; 1 row; columns valley, t; decimal comma; the default in 1 cell; "
        "left out: line 1 (a title), line 3 (units), line 6 (a footnote), line 5 (a total)"
    )
    assert line in cli(command, write("m.pdp", KEYED + RULE)).out


CALENDAR = "day = 1 step\nstart = 2020-03-01\nparam b = 1\nobserve z = b\n" + RULE


@pytest.mark.parametrize(
    "text",
    [
        "date,b\n2020-03-02,5\n2020-03-01,1\n",
        "date,b\n20200301,1\n20200302,5\n",
        "when,day,b\n2020-02-29,29,1\n2020-03-02,2,5\n",
    ],
    ids=["newest first", "without signs", "beside the day of the month"],
)
def test_a_calendar_goes_by_its_dates(load, write, text):
    assert load(CALENDAR).run(days=3, params={"b": write("b.csv", text)})["z"].ravel().tolist() == [1, 1, 5, 5]


def test_a_day_beside_a_month_gets_a_warning(load, write, told):
    params = {"b": write("b.csv", "year,month,day,b\n2020,3,1,5\n2020,4,14,2\n")}
    assert "and not of the month" in told(load(CALENDAR).run, days=3, params=params)[1]


def test_a_negative_count_is_not_fitted_in_silence(load, told):
    model = load("param b = 1\nobserve z = b * x\ninitial (x)_here\n" + RULE)
    assert "`-1` is fitted" in told(model.fit, {"step": [1, 2, 3], "z": [2, -1, 2]}, {"b": (1, 2, 1)}, seed=1)[1]


def workbook(change, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in [("valley", "t"), *rows]:
            sheet.append(row)
    change(book)
    book.save("t.xlsx")
    return KEYED.replace(".csv", ".xlsx") + RULE


@pytest.mark.parametrize(
    ("change", "values", "says"),
    [
        (lambda book: book["t"].merge_cells("B2:B3"), [1, 1], "the merged cells B2:B3"),
        (lambda book: setattr(book["t"], "sheet_state", "hidden"), [10, 20], "not the hidden `t`"),
        (lambda book: setattr(book["t"].row_dimensions[3], "hidden", True), [1, 2], "1 hidden row"),
        (lambda book: setattr(book["t"].column_dimensions["B"], "hidden", True), [1, 2], "although it is hidden"),
    ],
)
def test_what_a_workbook_hides_is_told(load, told, change, values, says):
    model = workbook(change, data=[("North", 10), ("South", 20)], t=[("North", 1), ("South", 2)])
    result, warnings = told(load(model).run, steps=0)
    assert result["v"].ravel().tolist() == values and says in warnings


def edit_workbook(pattern, replacement):
    with zipfile.ZipFile("t.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile("t.xlsx", "w") as archive:
        for name, contents in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, contents))


def test_a_footnote_mark_after_a_number_gets_a_warning(load, told):
    model = workbook(lambda _: None, t=[("North", "351")])
    edit_workbook(b"<t>351</t>", b'<r><t>35</t></r><r><rPr><vertAlign val="superscript"/></rPr><t>1</t></r>')
    assert "`351` is read as one number" in told(load(model).run, steps=0)[1]


@pytest.mark.parametrize(("stored", "values"), [("0", None), ("20", [20, 2])])
def test_a_formula_counts_only_if_it_was_calculated(load, stored, values):
    model = workbook(lambda _: None, t=[("North", "=2*10"), ("South", 2)])
    edit_workbook(rb"</f><v ?/>|</f><v></v>", f"</f><v>{stored}</v>".encode())
    if values:
        assert load(model).run(steps=0)["v"].ravel().tolist() == values
    else:
        with pytest.raises(psystem.ModelError, match="never calculated"):
            load(model).run(steps=0)


PEOPLE = """
day = 1 step
start = 2021-01-01
individual P { born: time, size: real, mother: P }
initial P(born, size, mother) from "p.csv"
observe n = P
observe born = sum(born for P())
observe size = sum(size for P())
r: P() -> P()
"""


@pytest.mark.parametrize("half", [3, 8000], ids=["small", "large"])
@pytest.mark.parametrize(
    ("row", "more", "says"),
    [
        (b",,,\n", (0, 0, 0), ""),
        (b"Jos\xe9,2021-01-02,2,\n", (1, 2, 2), ""),
        (b"a,14/01/2021,2,\n", (1, 14, 2), ""),
        (b'a,2021-01-02,"1,234.5",\n', (1, 2, 1234.5), ""),
        (b'",2021-01-02,2,\n",2021-01-02,2,\n', (2, 4, 4), ""),
        (b'"x,2021-01-02,2,\ny",2021-01-02,2,\n', (1, 2, 2), "quotation marks"),
        (b"Source: census,2021-01-02,2,\n", (1, 2, 2), "like a footnote"),
        (b"a,2021-01-02,2,0\n", (1, 2, 2), "the id 0 is read as no P"),
    ],
)
def test_a_large_file_of_individuals_is_read_like_a_small_one(load, write, told, half, row, more, says):
    rows = b"anna,2021-01-03,0.5,1\n" * half
    write("p.csv", b"name,born,size,mother\n" + rows + row + rows)
    result, warnings = told(load(PEOPLE).run, days=0)
    found = [result[name].item() for name in ("n", "born", "size")]
    assert found == [2 * half + more[0], 6 * half + more[1], half + more[2]]
    assert f"p.csv:{half + 2}:" in warnings and says in warnings if says else not warnings


def test_a_model_that_reads_outside_its_folder_says_so(write, told, monkeypatch):
    private = write("private.csv", "valley,t\nNorth,1\n").absolute()
    write("given/m.pdp", KEYED.replace("t.csv", "../private.csv") + RULE), write("given/own.csv", "valley,t\nNorth,1\n")
    assert not told(psystem.load("given/m.pdp").run, steps=0)[1]
    monkeypatch.chdir("given")
    model = psystem.load("m.pdp")
    assert f"[outside-folder]: the model reads {private}" in told(model.run, steps=0)[1]
    assert not told(model.run, steps=0, params={"t": private})[1] + told(model.run, steps=0, params={"t": "own.csv"})[1]
