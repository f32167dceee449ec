"""Stored results, figures and reports."""

import shlex
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence
from playwright.sync_api import sync_playwright

import psystem
from psystem.results import result as results
from psystem.results import spool
from tests.support.decay import DECAY

HOSTILE = "<script>alert(1)</script>"
MODEL = DECAY.replace('"south"', f'"{HOSTILE}", "=1+1", "$x^$", "NA"') + (
    'index kind = "<b>young", "007"\nobserve by_kind[k in kind] = a * k\nobserve share = b / (b + 0 * a)\n'
    "position environments (here, here^2)\n"
)


@pytest.mark.parametrize("name", ["o.csv", "o.parquet"])
def test_a_saved_result_is_read_whole(load, name):
    result = load(MODEL).run(days=4, runs=3)
    result.save(name, dump=f"final-{name}")
    again = psystem.read(name)
    assert again.record == result.record and again.to_xarray().identical(result.to_xarray())
    assert again.to_xarray()["by_kind"].dims == ("run", "day", "environment", "kind")
    assert psystem.read(f"final-{name}").values.tolist() == result.final_state().values.tolist()


def test_results_of_version_1_open():
    stored = Path(__file__).parents[1] / "data" / "format1"
    assert psystem.read(stored / "out.csv").to_pandas().to_csv(index=False) == (stored / "out.csv").read_text()
    assert psystem.read(stored / "dump.csv").to_csv(index=False) == (stored / "dump.csv").read_text()


@pytest.mark.parametrize("name", ["o.csv", "o.parquet"])
@pytest.mark.filterwarnings("ignore:.*has been changed")
def test_a_result_that_was_cut_short_is_refused(load, name):
    load(DECAY).run(days=4, runs=2).save(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-60])
    with pytest.raises(psystem.ModelError, match="not a whole result"):
        psystem.read(name)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_runs(cli, write, monkeypatch):
    """With every buffer of fixed size made small, so that few runs fill it."""
    monkeypatch.setattr(spool, "_IN_MEMORY", 100_000)
    monkeypatch.setattr(results, "_BLOCK", 20_000)
    monkeypatch.setattr("psystem.engine.simulate._MAX_BATCH", 100)
    monkeypatch.setattr("psystem.cli.main._GARBAGE", 700)

    def peak(runs):
        tracemalloc.start()
        assert cli("run", write("m.pdp", DECAY), "--days", 30, "--runs", runs, "--out", "o.parquet").code == 0
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    _, few, many = peak(1), peak(300), peak(3000)
    assert many - few < 0.2 * 2700 * 31 * 2 * 2 * 8  # a fifth of the further values


def test_a_plain_run_loads_no_library_of_the_studies():
    command = [sys.executable, "-X", "importtime", "-m", "psystem", "run", "sir", "--days", "2", "--out", "o.csv"]
    subprocess.run(command, capture_output=True, check=True)  # which may have to compile
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    heavy = {"matplotlib", "pandas", "pyarrow", "xarray", "dask", "SALib", "sympy", "scipy.optimize", "openpyxl"}
    assert "numpy" in loaded and not loaded & heavy


@pytest.mark.parametrize(
    ("kind", "name", "opening"),
    [
        ("courses", "f.png", b"\x89PNG"),
        ("environments", "f.svg", b"<?xml"),
        ("map", "f.pdf", b"%PDF"),
        ("breakdown", "f.png", b"\x89PNG"),
    ],
)
def test_each_kind_of_figure_is_drawn_from_saved_results(load, cli, kind, name, opening):
    for file, scenario in (("slow.csv", None), ("fast.parquet", "fast")):
        load(MODEL).run(days=5, runs=2, scenario=scenario).save(file)
    assert cli("plot", "slow.csv", "fast.parquet", "--kind", kind, "--out", name).code == 0
    assert Path(name).read_bytes().startswith(opening)


@pytest.mark.xdist_group("lecco")
def test_individuals_move_in_an_animation(cli):
    cli("run", "flocking", "--steps", 6, "--individuals", "birds.parquet", "--every", 2)
    assert cli("plot", "birds.parquet", "--out", "birds.gif").code == 0
    with Image.open("birds.gif") as film:
        first = np.array(film.convert("L"))
        film.seek(3)
        assert film.n_frames == 4 and (np.array(film.convert("L")) != first).sum() > 1000


def test_a_grid_is_animated_as_a_map_under_those_who_stand_on_it(uncompiled, write, cli):
    text = "grid Cell 4 by 4\nindividual Cell { rock, wet: flag }\nindividual Ant { at: Cell }\nposition Ant on at\n"
    write("m.pdp", text + "initial Ant(at = Cell[0, 3])\nflood: Cell(x < step) -> Cell(wet = true)")
    cli("run", "m.pdp", "--steps", 4, "--individuals", "m.csv", "--every", 1)
    assert cli("plot", "m.csv", "--out", "m.gif").code == 0
    with Image.open("m.gif") as film:
        frames = [np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(film)]
    green = [(frame[..., 1] > frame[..., [0, 2]].max(axis=2) + 25).sum() for frame in frames]
    assert np.array(green) / green[-1] == pytest.approx([0, 0.25, 0.5, 0.75, 1], abs=0.02)
    assert green[-1] > frames[0][..., 0].size / 3
    rows, columns = np.nonzero((frames[0][..., 2] > frames[0][..., 0] + 100)[:, :400])
    assert rows.max() < 200 and columns.max() < 200  # the ant, in the north-west


def test_a_notebook_shows_models_and_results_with_names_as_text(load):
    model = load(MODEL)
    assert "&lt;script&gt;" in model._repr_html_() and HOSTILE not in model._repr_html_()
    for each in (model.run(days=2), model.compare("fast", days=2), model.sweep({"p": (0, 1)}, days=2)):
        assert "<svg" in each._repr_html_() and "<table>" in each._repr_html_()


@pytest.mark.slow
def test_reports_open_offline_in_a_browser(cli, write):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("put chromium on the PATH")
    write("m.pdp", MODEL)
    reports = {
        "run m.pdp --runs 3": {"Time courses", "Environments", "Breakdowns", "Parameters"},
        "compare m.pdp fast": {"Scenarios side by side", "Time courses", "Parameters"},
        "sweep m.pdp --vary p=0.1..0.5 --vary gain=1..2 --design lhs --points 9": {"Sweep", "Parameters"},
    }
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_context(offline=True).new_page()
        events = []
        for kind in ("request", "console", "dialog", "pageerror"):
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        for words, headings in reports.items():
            first = cli(*words.split(), "--days", 9, "--report", "r.html")
            events.clear()
            page.goto(address := Path("r.html").absolute().as_uri())
            assert events == [address] and page.locator("script, b").count() == 0
            assert headings <= set(page.locator("h2").all_inner_texts())
            sizes = [each.bounding_box() for each in page.locator("figure > svg").all()]
            assert sizes and all(size["width"] > 300 and size["height"] > 80 for size in sizes)
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            assert "sweep" in words or HOSTILE in page.locator("body").text_content()
            assert cli(*shlex.split(page.locator("pre").inner_text())[1:]).out == first.out


def test_the_maps_of_scenarios_share_their_scale():
    model = psystem.load("spain")
    results = [model.run(days=1, params={"protected": share}) for share in (0.1, 0.4)]
    panels = psystem.plot(results, "vaccinated", kind="map").axes[:2]
    assert [panel.collections[0].get_clim()[1] for panel in panels] == [results[1]["vaccinated"].max()] * 2
