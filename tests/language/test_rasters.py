"""Rasters: plain matrices and ESRI ASCII grids."""

import numpy as np
import pytest

import psystem

MODEL = """
object a
r: (a -> a)_here
observe cells[x in 0..2, y in 0..1] = height[x, y]
raster height from "dem.asc" """
HEADER = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 30\nNODATA_value -9999\n"
BY_X_AND_Y = [[4, 1.5], [9, 7], [6, 3]]


def cells(model, **params):
    return model.run(steps=0, params=params)["cells"][0, 0, 0].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1.5 7 3\n4 9 6\n",
        "# a map\n 1.5\t7  3 \r\n\r\n4 9 6",
        "1.5\t7\t3\n4\t9\t6\n",
        "1.5, 7, 3,\n4, 9, 6,\n",
        '"1.5","7","3"\n"4","9","6"\n',
        "1,5;7;3\n4;9;6\n",
        "1,5 7 3\n4 9 6\n",
        HEADER + "1.5 7 3\n4 9 6\n",
        HEADER.upper().replace("CORNER", "CENTER") + "1.5 7\n3 4 9 6\n",
    ],
)
def test_the_first_row_is_the_northernmost(load, write, told, text):
    write("dem.asc", text)
    assert told(cells, load(MODEL)) == (BY_X_AND_Y, "")


@pytest.mark.parametrize(
    "text", [HEADER + "1.5 7 3\n4 -9999 6\n", "1.5,7,3\n4,,6\n", "1.5 7 3\n4 NA 6", "1.5 7 3\n4 nan 6"]
)
def test_a_cell_without_a_value_needs_a_default(load, write, text):
    write("dem.asc", text)
    assert cells(load(MODEL + "default 9")) == BY_X_AND_Y
    with pytest.raises(psystem.ModelError, match=r"dem.asc:[28]:3: .* no value in 1 cell"):
        cells(load(MODEL))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("1 7 3\n4 9\n", "dem.asc:2:1: error[bad-table]: this row has 2 cells, and the first has 3"),
        ("V1,V2,V3\n1,7,3\n4,9,6\n", "dem.asc:1:1: error[bad-table]: `V1` is not a number"),
        (HEADER + "1 7 3\n", "promises 3 by 2 cells, and the file has 3 values"),
        (HEADER + "1 7\n3 4\n9 6 5\n", "dem.asc:9:5"),
        (HEADER.replace("nrows 2\n", "") + "1 7 3\n", "does not say `nrows`"),
        ("1.500;7;3\n4;9;6\n", "`1.500` may be 1.5 or 1500"),
        ("#DIV/0!,7,3\n4,9,6\n", "`#DIV/0!` is not a number"),
        ("1,\n,\n2,\n", "no value in 1 cell"),
        ("", "no cells"),
    ],
)
def test_a_faulty_raster_is_named_with_its_place(load, write, text, says):
    write("dem.asc", text)
    with pytest.raises(psystem.ModelError) as raised:
        cells(load(MODEL))
    assert says in str(raised.value)


@pytest.mark.parametrize(
    ("other", "says"),
    [
        (HEADER.replace("corner 100", "center 115") + "1 7 3\n4 9 6\n", ""),
        (HEADER.replace("corner 100", "center 100") + "1 7 3\n4 9 6\n", "south-west corner (85, 200), cell size 30"),
        ("1 7\n3 4\n9 6\n", "do not line up: soil.txt has 2 by 3 cells"),
        ("1 7 3\n4 -9999 6\n", "looks like a code for no value"),
        ("0,1,2\n4,9,6\n", "like headings"),
    ],
)
def test_a_doubtful_second_raster_gets_a_warning(load, write, told, other, says):
    write("dem.asc", HEADER + "1 7 3\n4 9 6\n")
    write("soil.txt", other)
    warnings = told(cells, load(MODEL + '\nraster soil from "soil.txt"'))[1]
    assert says in warnings if says else not warnings


def test_a_raster_is_set_to_a_file_an_array_or_cell_by_cell(load, write):
    write("dem.asc", "0 0 0\n0 0 0\n")
    write("other.asc", "1.5 7 3\n4 9 6\n")
    model = load(MODEL)
    assert cells(model, height="other.asc") == BY_X_AND_Y
    assert cells(model, **{"height[2, 0]": 5}) == [[0, 0], [0, 0], [5, 0]]
    model = load('path dem = "none.asc"' + MODEL.replace('"dem.asc"', "dem"))
    assert cells(model, dem="other.asc") == cells(model, dem=np.loadtxt("other.asc")) == BY_X_AND_Y


@pytest.mark.usefixtures("uncompiled")
def test_a_grid_like_a_raster_has_a_cell_for_each_of_its_own(load, write):
    write("dem.asc", "1.5 7 3\n4 9 6\n")
    model = load(MODEL + "\ngrid Cell like height\nindividual Cell { z: real = height[x, y] }")
    table = model.run(steps=0, individuals=True).individuals()
    assert table.pivot_table("z", "x", "y").to_numpy().tolist() == BY_X_AND_Y
