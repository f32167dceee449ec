"""The two streams of the terminal. Nothing printed to them is read as markup."""

from __future__ import annotations

import io
import sys
from collections import Counter
from collections.abc import Sequence

from rich.console import Console
from rich.text import Text

from psystem.base.errors import Diagnostic

for _stream in (sys.stdout, sys.stderr):
    if isinstance(_stream, io.TextIOWrapper):
        _stream.reconfigure(errors="replace")

_FEW = 6
output = Console(markup=False, highlight=False, emoji=False)
messages = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(message: str) -> None:
    messages.print(message, soft_wrap=True)


def show_diagnostic(message: str, console: Console = messages) -> None:
    text = Text(message)
    text.highlight_regex(r"(?m)(?:^|(?<=: ))error(\[[\w-]+\])?:|(?<=\| ) *\^+$", "bold red")
    text.highlight_regex(r"(?m)(?:^|(?<=: ))warning(\[[\w-]+\])?:", "bold yellow")
    text.highlight_regex(r"(?m)^hint:|(?<=\d: )note(\[[\w-]+\])?:", "bold cyan")
    console.print(text, soft_wrap=True)


def show_warnings(findings: Sequence[Diagnostic]) -> None:
    """The first few of each kind."""
    for code, count in Counter(finding.code for finding in findings).items():
        shown = [finding for finding in findings if finding.code == code][: count if count <= _FEW else 1]
        for finding in shown:
            show_diagnostic(str(finding))
        if count > len(shown):
            say(f"There are {count - len(shown)} more of this kind; `psystem check` lists them.")
