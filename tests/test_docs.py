"""The manual's examples run, and give what it says."""

import math
import re
import shlex
from pathlib import Path
from typing import get_args

import pytest
from matplotlib import pyplot as plt

from psystem.base.errors import Code

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page, language):
    """Each fenced block of a language, with the file name that may follow the language."""
    return re.findall(rf"(?ms)^```{language} ?(\S*)\n(.*?)^```", PAGES[page])


def examples(language):
    found = [(page, text) for page in PAGES for _, text in blocks(page, language)]
    return pytest.mark.parametrize(("page", "text"), found, ids=[f"{p} {n}" for n, (p, _) in enumerate(found)])


@pytest.fixture
def files(page, write):
    for name, text in blocks(page, "(?:csv|pdp|pli)"):
        if name:
            write(name, text)


@examples("pdp")
def test_a_model_gives_the_figures_in_its_comments(request, files, text, load):
    if "individual " in text or "grid " in text:
        request.getfixturevalue("uncompiled")
    result = load(text).run(steps=10, seed=1)
    claims = re.findall(r"(?m)^observe (\w+).*# (about )?(\d+) at (?:step|day|week|month|year) (\d+)", text)
    assert claims
    for name, roughly, figure, time in claims:
        slack = 5 * math.sqrt(int(figure)) if roughly else 0
        assert result.total(name)[0, int(time)] == pytest.approx(int(figure), abs=slack), name


@pytest.mark.slow
@examples("sh")
def test_the_commands_succeed(files, text, cli):
    for line in text.splitlines():
        finished = cli(*shlex.split(line, comments=True)[1:])
        assert finished.code == 0, finished.err


@examples("python")
def test_the_python_runs(files, text):
    names = {}
    exec(text, names)
    plt.close("all")
    for name, test in names.items():
        if name.startswith("test_"):
            test()


ERRORS = dict(re.findall(r"(?m)^\| `([\w-]+)` \|.* \| (`.*`) \|$", PAGES["errors.md"]))


@pytest.mark.parametrize("code", get_args(Code))
def test_each_error_has_an_example_that_gives_it(code, write, cli, monkeypatch):
    write("two_rows.csv", rows := "i,t\n1,5\n2,6\n")
    Path("own").mkdir(), monkeypatch.chdir("own")
    write("two_rows.csv", rows), write("with_sum.csv", "k,t\nNorth,5\nSouth,6\nSpain,11\n")
    example = ERRORS[code].replace("`", "").replace("<br>", "\n").replace("\\|", "|")
    model = write("wrong.pdp", blocks("errors.md", "text")[1][1] + example)
    if example.endswith(";"):
        model = write("wrong.pli", f"@model<probabilistic>\ndef main() {{ @mu = [[[]'1]'101,101]'p;\n{example} }}")
    is_error = list(ERRORS).index(code) <= list(ERRORS).index("unsupported")
    finished = cli(
        *(["convert", model, "x.pli"] if code == "not-converted" else ["run" if is_error else "check", model])
    )
    printed = finished.err + finished.out
    assert finished.code == is_error
    assert re.search(rf"(?m)^\w+\.\w+:\d+:\d+: \w+\[{code}\]: .+\n +\d+ \| .+\n +\| +\^+$", printed)
    assert re.search(r"(?m)^hint: .+", printed)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    targets = re.findall(r"\]\((?!http)([\w./-]+)[)#]", PAGES[page])
    assert [target for target in targets if not (folder / target).exists()] == []
