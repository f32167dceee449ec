"""Names, numbers, signs and text in LaTeX. Nothing that a model says can become a command."""

from __future__ import annotations

import math
import re

SIGNS = {"*": r"\cdot", "%": r"\bmod", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_FENCES = {
    "floor": (r"\lfloor ", r"\rfloor"),
    "ceil": (r"\lceil ", r"\rceil"),
    "abs": ("|", "|"),
    "sqrt": (r"\sqrt{", "}"),
}
_SPECIAL = {c: "\\" + c for c in "#$%&_{}"} | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
_SPECIAL |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho - sigma tau upsilon phi"
_GREEK += " chi psi omega"
_LETTERS = {
    chr(ord("\N{GREEK SMALL LETTER ALPHA}") + at): name for at, name in enumerate(_GREEK.split()) if name != "-"
}


def escape(text: str) -> str:
    return "".join(rf"\ensuremath{{\{_LETTERS[c]}}}" if c in _LETTERS else _SPECIAL.get(c, c) for c in text)


def name(name: str) -> str:
    if (stem := name.rstrip("'")) in _LETTERS.values():
        return f"{{\\{stem}}}{name[len(stem) :]}"
    return (stem if re.fullmatch(r"[A-Za-z]|[0-9]+", stem) else rf"\textit{{{escape(stem)}}}") + name[len(stem) :]


def number(value: float) -> str:
    if value == math.pi:
        return r"{\pi}"
    return r"\infty" if value == math.inf else re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", repr(value))


def call(function: str, arguments: str) -> str:
    before, after = _FENCES.get(function, (rf"\operatorname{{{escape(function)}}}(", ")"))
    return before + arguments + after
