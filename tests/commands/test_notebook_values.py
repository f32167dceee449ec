"""Python takes what a notebook has, and its results can be pickled."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import psystem

MODEL = """
index region = "north", "south"
index age = 1..3
table pop[region, age] = 0
table size[region] from "size.csv" column "people"
table plain[1..2] = 0
param b = 1
day = 1 step
start = 2020-03-01
object a
initial (a * 10)_here
r: (a -> a)_here
observe cells[i in region, j in age] = pop[i, j]
observe sizes[i in region] = size[i]
observe plains[i in 1..2] = plain[i]
observe x = b * a
"""
CELLS = np.array([[1.234, 2, 5], [4, 5.5, 6]])
WIDE = pd.DataFrame(CELLS, ["north", "south"], [1, 2, 3])
LONG = WIDE.stack().rename_axis(["region", "age"]).rename("pop")


@pytest.fixture
def model(load, write):
    write("size.csv", "region,people\nnorth,1\nsouth,2\n")
    return load(MODEL)


@pytest.mark.parametrize(
    "value",
    [
        *(CELLS, CELLS.ravel(), CELLS.tolist(), pd.DataFrame(CELLS), xr.DataArray(CELLS), pd.Series(CELLS.ravel())),
        *(WIDE, WIDE.T, WIDE.iloc[::-1, ::-1], WIDE.stack(), LONG.swaplevel(), LONG.reset_index(), LONG.to_xarray().T),
        *(LONG.reset_index().sort_values("pop"), LONG.to_dict(), WIDE.to_dict("index")),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_table_takes_any_form_with_its_labels(model, value):
    result = model.run(days=0, params={"pop": value, "decimal_mark": "comma"})
    assert result["cells"][0, 0, 0].tolist() == CELLS.tolist()


def test_a_square_table_goes_by_the_names_of_its_axes(load):
    model = load(
        "index src = 1..2\nindex dst = 1..2\ntable t[src, dst] = 0\nobject a\nr: (a -> a)_here\nobserve x = t[1, 2]"
    )
    square = pd.DataFrame([[1, 2], [3, 4]], [1, 2], [1, 2])
    for value in (square.rename_axis(index="Src", columns="Dst").unstack(), square.rename_axis(index="src").T):
        assert model.run(steps=0, params={"t": value})["x"].item() == 2


def test_a_series_goes_by_its_labels_and_not_by_its_order(model):
    params = {"size": pd.Series({"south": 8, "north": 7}), "plain": {2: 4, 1: 3}}
    result = model.run(days=0, params=params)
    assert [result[name].ravel().tolist() for name in ("sizes", "plains")] == [[7, 8], [3, 4]]


@pytest.mark.parametrize(
    "value",
    [
        {1: 1, 3: 2},
        pd.Series([1, 2], pd.to_datetime(["2020-03-01", "2020-03-03"])),
        pd.DataFrame({"day": [1, 3], "b": [1, 2]}),
    ],
)
def test_a_parameter_takes_a_calendar(model, value):
    assert model.run(days=4, params={"b": value})["x"].ravel().tolist() == [10, 10, 10, 20, 20]


@pytest.mark.parametrize(
    ("name", "value", "says"),
    [
        ("pop", CELLS.T, r"the shape \(2, 3\), and this array has \(3, 2\)"),
        ("pop", [5], "6 cells, but this lists 1"),
        ("pop", [[1, 2, 3], [4, 5]], "differ in length"),
        ("pop", CELLS * np.nan, "NaN"),
        ("pop", xr.DataArray(CELLS, dims=["age", "region"]), "not every dimension"),
        ("size", pd.Series({"north": "1.200", "south": "800"}), "two readings"),
        ("pop", {"north": 1}, "1 keys each, and it has 2"),
        ("pop", WIDE.rename({"north": "nord"}), "nord|region"),
        ("size", {"north": 1, "east": 2}, "no member `east`"),
        ("b", pd.Series([1, 2]), "give a calendar as a dict"),
        ("b", {1, 2}, "cannot be set to a set"),
    ],
)
def test_a_wrong_shape_is_refused(model, name, value, says):
    with pytest.raises((psystem.UsageError, psystem.ModelError), match=says):
        model.run(days=0, params={name: value})


def test_studies_take_dicts_and_frames(model):
    assert model.compare({"b": 1}, {"b": 2}, days=1, metrics="x").to_pandas()["mean"].tolist() == [10, 20]
    sweep = model.sweep({"pop": [WIDE, CELLS * 2], "b": pd.Series([1])}, days=0, metrics="m=cells[2, 3]")
    assert sweep.to_pandas()["m"].tolist() == [6, 12]
    seen = pd.DataFrame({"x": [30, 30]}, pd.date_range("2020-03-01", periods=2))
    fit = model.fit(seen, {"b": (1, 5, 1)}, budget=28, seed=1, params={"pop": WIDE})
    fit.save("fit.scenario")
    assert fit.params == {"b": 3} and model.run(days=0, scenario="fit.scenario")["cells"].sum() == CELLS.sum()


def test_a_model_finds_its_files_from_any_folder(model):
    os.chdir("..")
    assert model.run(days=0, scenario={"b": 2})["sizes"].ravel().tolist() == [1, 2]


def test_every_kind_of_result_can_be_pickled(model):
    result = model.run(days=2, runs=2)
    made = (
        model.compare("b=2", days=1),
        model.sweep({"b": [1, 2]}, days=1),
        model.fit({"day": [1], "x": [10]}, {"b": (1, 2, 1)}),
    )
    for each in (result, *made):
        assert pickle.loads(pickle.dumps(each)).to_pandas().equals(each.to_pandas())
    assert pickle.loads(pickle.dumps(result)).final_state().equals(result.final_state())
    assert pickle.loads(pickle.dumps(model)).observables == model.observables
