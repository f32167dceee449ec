"""Files as spreadsheets, statistics offices and word processors save them give what the clean file gives."""

import datetime

import numpy as np
import openpyxl
import pytest

import psystem

MODEL = """
index town from size
index age = 0..2
table size[town, age] from "size.csv"
param rate = 1
environments town
day = 1 step
start = 2020-03-01
object a
r: (a -> a)_here
observe n[i in age] = size[here, i]
observe now = rate
"""
ROWS = [
    ("Ávila", 0, 1234),
    ("Ávila", 1, 0.5),
    ("Ávila", 2, 7),
    ("La Línea", 0, 1234567),
    ("La Línea", 1, 2),
    ("La Línea", 2, 3),
]
CLEAN = "town,age,size\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
SPANISH = CLEAN.replace(",", ";").replace("0.5", "0,5").replace("1234567", "1.234.567").replace("1234", "1.234")
FORMS = {
    "a BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a BOM": CLEAN.encode("utf-16-le"),
    "Latin-1": SPANISH.encode("latin-1"),
    "a stated separator": "sep=;\n" + SPANISH,
    "quoted thousands": CLEAN.replace("1234567", '"1,234,567"').replace("1234", '"1,234"'),
    "spaces in numbers": SPANISH.replace(".", "\u00a0"),
    "titles": "Padrón, 2020, INE;;\nUnidades:;personas;\n;;\n" + SPANISH,
    "titles as wide as the table": "People, by town, and age\n" + CLEAN,
    "footnotes": CLEAN + "\nProvisional\nSource: INE, Padrón, 2020\n* as of January,,\n",
    "totals": CLEAN.replace("La Línea,0", "Ávila,Total,1241.5\n,,\nLa Línea,0") + "TOTAL,,1235813.5\n",
    "other spellings": CLEAN.replace("Ávila,1", " AVILA ,1 years")
    .replace("La Línea,2", "la_linea,02")
    .replace("age", "AGE "),
    "ages across": "town,0,1,2,Total\nÁvila,1234,0.5,7,1241.5\nLa Línea,1234567,2,3,1234572\nTotal,1235801,2.5,10,\n",
    "towns across": ";Ávila;La Línea\n0a;1234;1234567\n1a;0,5;2\n2a;7;3\n",
    "a further breakdown": "town,sex,age,size\n" + "".join(f"{t},Total,{a},{n}\n{t},male,{a},0\n" for t, a, n in ROWS),
}


@pytest.fixture
def model(load, write):
    write("size.csv", CLEAN)
    return load(MODEL)


def is_clean(result):
    return result.environments == ("Ávila", "La Línea") and result["n"].ravel().tolist() == [row[2] for row in ROWS]


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(model, write, form):
    assert is_clean(model.run(days=0, params={"size": write("other.csv", FORMS[form])}))


def save_workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


def test_a_workbook_serves_several_tables(model):
    rates = [("date", "value"), (datetime.date(2020, 3, 1), 1.234), (datetime.datetime(2020, 3, 3), 2)]
    save_workbook(
        about=[["Read me"]], Size=[["People"], [], ["Town", "Age", "Size"], *ROWS, ["Source: INE"]], rate=rates
    )
    result = model.run(days=3, params={"size": "book.xlsx", "rate": "book.xlsx"})
    assert result["now"][0, 1:, 0].tolist() == [1.234, 1.234, 2] and is_clean(
        model.run(days=0, params={"size": "book.xlsx"})
    )


@pytest.mark.parametrize(
    ("sheets", "says"),
    [
        ({"a": [["town", "age", "size"], *ROWS], "b": [["town", "age", "size"], *ROWS]}, "call the right one `size`"),
        ({"a": [["town", "age", "size"], ["Soria", 0, "=1+1"]]}, r"book.xlsx:2:9: .*`=1\+1` is not a number"),
    ],
)
def test_a_doubtful_workbook_is_refused(model, sheets, says):
    save_workbook(**sheets)
    with pytest.raises(psystem.ModelError, match=says):
        model.run(days=0, params={"size": "book.xlsx"})


@pytest.mark.parametrize(
    ("rows", "place", "setting", "outcomes"),
    [
        ("day;rate\n1;1.234", "2:3", "decimal_mark", {"point": 1.234, "comma": 1234}),
        ('day,rate\n1,"1,234"', "2:3", "decimal_mark", {"point": 1234, "comma": 1.234}),
        ("day\trate\n-2\t0.5\n-1\t0,5\n1\t1.234", "4:3", "decimal_mark", {"point": 1.234, "comma": 1234}),
        ("date,rate\n01/01/2020,1\n03/04/2020,2", "3:1", "date_order", {"day-first": 1, "month-first": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*outside-run")
def test_an_ambiguous_cell_is_named_with_the_setting_that_settles_it(
    model, load, write, rows, place, setting, outcomes
):
    params = {"rate": write("rate.csv", rows)}
    for choice, value in outcomes.items():
        with pytest.raises(psystem.ModelError, match=rf"(?s)rate.csv:{place}: .*--set {setting}={choice}"):
            model.run(days=5, params=params)
        line = f'{setting} = "{choice}"'
        results = model.run(days=5, params=params | {setting: choice}), model.run(days=5, params=params, scenario=line)
        assert [each["now"][0, -1, 0] for each in (*results, load(MODEL + line).run(days=5, params=params))] == [
            value
        ] * 3


@pytest.mark.parametrize(
    "dates", ["28/02/2020 03/03/2020 04/03/2020", "2/28/2020 3/3/2020 3/4/2020", "28.2.2020 2020/3/3 4.3.2020"]
)
def test_one_date_settles_the_order_of_its_column(model, write, dates):
    rate = write("rate.csv", "Fecha;Tasa\n" + "".join(f"{date};{n}\n" for n, date in enumerate(dates.split())))
    assert model.run(days=4, params={"rate": rate})["now"][0, 1:, 0].tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (CLEAN + "Soria,,\n", "other.csv:8:7: .*this cell is empty"),
        (CLEAN.replace("La Línea,1", ",1"), "other.csv:6:1: .*this cell is empty"),
        (CLEAN.replace("0.5", "0,5"), "other.csv:3:1: .*this row has 4 cells"),
        (CLEAN.replace("0.5", "50%"), "other.csv:3:9: .*`50%` is not a number"),
        (CLEAN.replace("La Línea,1", '"La Línea,1'), "other.csv:6:1: .*never closed"),
        ("town,0,1,2,3\nSoria,1,2,3,4", "other.csv:1:12: .*age has no member `3`"),
        ("town,sex,age,size\nSoria,f,0,1\nSoria,m,0,1", "other.csv:3:1: .*make `sex` a key"),
        (b"\xd0\xcf\x11\xe0\0\0", "this is not a text file"),
        (b"PK\3\4 cut", "not a whole .xlsx"),
    ],
)
def test_nothing_doubtful_is_passed_over(model, write, text, says):
    with pytest.raises(psystem.ModelError, match=f"(?s){says}"):
        model.run(days=0, params={"size": write("other.csv", text)})


def test_labels_that_differ_only_in_case_stay_apart(model, write):
    rows = "".join(f"{town},{age},{n}\n" for n, town in enumerate(["AA", "Aa", "aa"]) for age in range(3))
    result = model.run(days=0, params={"size": write("other.csv", "town,age,size\n" + rows)})
    assert result.environments == ("AA", "Aa", "aa") and result["n"][0, 0, :, 0].tolist() == [0, 1, 2]


@pytest.mark.xdist_group("lecco")
@pytest.mark.parametrize("copies", [1, 12_000])
def test_individuals_are_read_alike(load, write, copies):
    write("clean.csv", "size,state\n" + "1234.5,well\n0.5,ill\n" * copies)
    rows = "1.234,5;Well\n0,5;ILL\n" * copies + f"{1235 * copies};Total\n"
    write("saved.csv", f"Año 2020\nSize;State\n{rows}Fuente: INE\n".encode("latin-1"))
    model = load(
        'path file = "clean.csv"\nindividual A { size: real, state: well | ill }\ninitial A(size, state) from file\n'
        "r: A() -> A(size = size)\nobserve ill = sum(size for A(state = ill))\nobserve all = sum(size for A())"
    )
    for name in ("clean.csv", "saved.csv"):
        result = model.run(steps=0, params={"file": name})
        assert (result["ill"].item(), result["all"].item()) == (0.5 * copies, 1235 * copies)


COMMUNITIES = """
index community from "spain/communities.csv" alias "code", "iso"
index years = 0..100
index month = "enero", "febrero", "marzo", "abril", "mayo", "junio", "julio", "agosto", "septiembre", "octubre",
    "noviembre", "diciembre"
environments community
object a
r: (a -> a)_here
"""


@pytest.mark.parametrize(
    ("name", "axes", "andalusia", "everywhere"),
    [  # the figures of each file's own Total rows
        ("ine_poblacion_ccaa_2020.csv", "community", 8_464_411, 47_450_795),
        ("poblacion_INE_ccaa_edad.csv", "community, years", 8_464_411, 47_450_795),
        ("ine_02003_defunciones_ccaa.csv", "community", 79_498, None),
        ("ine_02003_defunciones_ccaa.csv", "community, month", 79_498, None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*outside-folder")
def test_the_files_of_ine_load_as_they_are(load, public, name, axes, andalusia, everywhere):
    other = axes.partition(", ")[2]
    formula = f"sum(t[here, k] for k in {other})" if other else "t[here]"
    found = (
        load(f'{COMMUNITIES}table t[{axes}] from "{public / name}"\nobserve n = {formula}').run(steps=0)["n"].ravel()
    )
    assert found[0] == andalusia and found.min() > 100 and everywhere in (None, found.sum())


@pytest.mark.filterwarnings("ignore:.*observations from before the start")
def test_the_file_of_isciii_can_be_fitted_to(public):
    options = {"match": {"dead": "Fallecidos"}, "days": 10, "budget": 28, "seed": 1, "params": {"start": "2020-03-22"}}
    table = psystem.load("spain").fit(public / "isciii_agregados.csv", {"foci": (1, 2, 1)}, **options).to_pandas()
    lines = (public / "isciii_agregados.csv").read_text("latin-1").splitlines()
    assert table["observed"].item() == sum(int(line.split(",")[-1]) for line in lines if ",31/3/2020," in line)


TYPED = """# Población
index edad = "niño", "adulto"
param p = 0.25
membranes []_1^-
object X{edad}, X', INF''{edad}, Ñ
initial [X{i} * 40 * 2]_1
r1: [X{i}]_1^- -> [INF''{i}, X']_1^-   @ 1 - p  where i <= 2, i >= 1, i != 3
r2: [X{i}]_1^- -> [Ñ]_1^-   @ p
observe niños = INF''{"niño"}
observe X', Ñ
"""
PASTED = {"->": "→", "<=": "≤", ">=": "≥", "!=": "≠", "-": "−", "''": "″", "'": "′", "*": "×", " ": "\u00a0"}


@pytest.mark.parametrize("saved", ["pasted", "pasted in rules", "cp1252", "utf-16", "utf-8-sig"])
def test_a_rule_file_means_the_same_however_it_was_saved(load, saved):
    text = TYPED.replace('"niño"', "“niño”").replace("\n", "\r\n")
    for plain, symbol in PASTED.items() if "pasted" in saved else ():
        first = text.index("r1:") if "rules" in saved else 0
        text = text[:first] + text[first:].replace(plain, symbol)
    results = (
        load(each).run(steps=1, seed=1) for each in (TYPED, text.encode("utf-8" if "pasted" in saved else saved))
    )
    assert np.array_equal(*(each.to_pandas().to_records() for each in results))


def test_a_fault_after_a_pasted_symbol_is_placed_exactly(load):
    with pytest.raises(psystem.ModelError, match=r"model.pdp:11:10: error.undeclared"):
        load(TYPED + "r3: [Ñ → Y]_1")
