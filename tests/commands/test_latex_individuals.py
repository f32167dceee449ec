"""`show --latex` on models of individuals."""

import shutil
import subprocess
from pathlib import Path

import pytest

import psystem

MODEL = r"""
param beta = 0.1
index kind = "\input{x}", "50% -> @"
object dose{1..2}
table weight[kind] = 1
phases meet, last_one
grid Cell 5 by 5 norm 1 wrap
individual Ant { at: Cell, state: S | I, kind: kind = "\input{x}", load: real = gamma(mean = 4, sd = 2) }
individual Edge { source, target: Ant, w: real }
link Edge (source, target)
position Ant on at
let Ant.risk = 1 - (1 - beta)^(count(Ant(state = I) via Edge(w > 0) as e) + 1)
let Ant.crowd = mean(sqrt(load) for other Ant() within 2 at most 7 highest -distance first)

phase last_one
arrive: -> new Ant(at = Cell[1, 2]) * poisson(3)  rate 2
die:    Ant(kind = "50% -> @") ->   # -> @ $ \end{document}
        @ sum(weight[k] for k in kind) / 1e3   every 2 steps  at most 3  highest load first
treat:  Ant(state = I), (dose{1} * 2)_here -> Ant(state = S), (dose{2})_here   where kind != "50% -> @"

phase meet in turn
infect: Ant(state = S) meets Ant(state in I | S) as b within 1 -> Ant(state = I), b(load *= 2, at = best(x for Cell()))
        @ min(1, risk * crowd * weight[kind] + risk * crowd / (1 + risk * crowd))
"""


def plain(text):
    """Without the commands for spaces, fonts and line breaks."""
    for command in (r"\allowbreak", r"\;", r"\,", r"\textit", r"\textsf", r"\text", r"\operatorname", "*", " "):
        text = text.replace(command, "")
    return text


@pytest.mark.parametrize(
    "expected",
    [
        r"\item[Cell]${grid}{Cell}\colon5{by}5{norm}1{wrap}$",
        r"${load}\colon{real}={gamma}({mean}=4,{sd}=2)$",
        r"${let}{risk}:=1-{(1-{\beta})}^{\#\{{Ant}({state}=I){via}{Edge}(w>0){as}e\}+1}$",
        r"{mean}\{\sqrt{{load}}:{other}{Ant}(){within}2{atmost}7{highest}-{distance}{first}\}",
        r"\item[arrive]$\emptyset\xrightarrow{{rate}2}{new}{Ant}({at}:={{Cell}}_{1,2})\cdot{poisson}(3)$",
        r"\xrightarrow{\sum_{k\in{kind}}{{weight}}_{k}/1000.0}\emptyset$\quad${every}2{steps}$\quad${atmost}3$",
        r"{Ant}({state}=I),({dose}_{1}^{2})_{{here}}\longrightarrow{Ant}({state}:=S),({dose}_{2})_{{here}}$",
        r"\xrightarrow{\ast}{Ant}({state}:=I),b({load}\mathrel{{\cdot}{=}}2,{at}:={best}\{x:{Cell}()\})$\quad$\ast={min}",
    ],
)
def test_kinds_lets_and_rules_are_mathematics(load, expected):
    assert expected in plain(load(MODEL).latex())


def test_a_grid_names_its_raster(load):
    model = load('raster h from "h.asc"\ngrid Cell like h wrap\nr: Cell() -> Cell()')
    assert r"${grid}{Cell}\colon{like}h{wrap}$" in plain(model.latex())


def test_phases_are_named_and_in_their_order(load):
    headings = [line for line in load(MODEL).latex().splitlines() if line.startswith(r"\subsection")]
    assert headings == [rf"\subsection*{{{x}}}" for x in ("Individuals", "Phase meet, in turn", r"Phase last\_one")]


def test_labels_and_comments_do_not_become_commands(load):
    text = load(MODEL).latex()
    assert r"\input" not in text
    assert r"\text{50\% -\textgreater{} @}" in text
    assert text.count(r"\end{document}") == 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("name", ["model.pdp", "lecco", "szeged", "sugarscape", "town_and_country"])
def test_latex_typesets_individuals(name, write):
    write("model.pdp", MODEL)
    Path("annex.tex").write_text(psystem.load(name).latex(), encoding="utf-8")
    assert subprocess.run(["pdflatex", "-halt-on-error", "annex.tex"], capture_output=True, input=b"").returncode == 0
