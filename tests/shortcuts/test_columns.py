"""A column's fractions, read at once, against its cells read one by one."""

from itertools import product

import numpy as np

import psystem
from psystem.sheets.cells import Exact, fractions, numbers
from psystem.sheets.dates import dates


def test_a_fraction_has_the_one_reading_that_its_cell_has():
    wholes = "", "0", "7", "007", "12", "1.234", "1 234", "2020", "123456789012345", "1234567890123456"
    parts = "", "0", "5", "50", "234", "2020", "03.2020", "5e3", "5%", "00000000000000000001"
    texts = ["".join(each) for each in product(("", "-", "+"), wholes, ("", ".", ","), parts)]
    taken = {text: value for text, value in zip(texts, fractions(texts), strict=True) if not np.isnan(value)}
    assert {"0.5", "-12,2020", "007,50"} <= set(taken)
    for text, value in taken.items():
        assert numbers(text) == {"comma" if "," in text else "point": value}
        assert not dates(text)


def test_a_workbook_number_is_left_to_its_cell():
    assert np.isnan(fractions([Exact("0.5")])).all()


def test_fractions_among_other_cells_keep_their_rows(tmp_path):
    (tmp_path / "t.csv").write_text("k;t\n4;1,125\n1;0,5\n3;\n2;7\n5;-2,25\n", encoding="utf-8")
    (path := tmp_path / "m.pdp").write_text(
        'membranes []_1\nobject x\nindex k = 1..5\ntable t[k] from "t.csv" default 9\nobserve v[i in k] = t[i]\n'
        "r: [x -> x]_1\n",
        encoding="utf-8",
    )
    assert psystem.load(path).run(steps=0).total("v").ravel().tolist() == [0.5, 7, 9, 1.125, -2.25]
