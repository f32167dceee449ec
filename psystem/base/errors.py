"""The one diagnostic type of every stage, and the two exceptions that carry faults to the caller."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

# docs/errors.md explains each code.
Code = Literal[
    "bad-count",
    "bad-date",
    "bad-draw",
    "bad-file",
    "bad-number",
    "bad-probability",
    "bad-rate",
    "bad-table",
    "block-sum",
    "charge-conflict",
    "circular",
    "coarse-step",
    "combination",
    "contest",
    "dangling",
    "doubtful-rule",
    "quadratic",
    "doubtful-table",
    "duplicate",
    "duplicate-rule",
    "fraction-cut",
    "index-range",
    "invariant",
    "missing-row",
    "misuse",
    "never-fires",
    "never-made",
    "never-taken",
    "no-membrane",
    "not-converted",
    "outside-folder",
    "outside-run",
    "overflow",
    "random-value",
    "stale-count",
    "syntax",
    "too-large",
    "type",
    "undeclared",
    "unproved",
    "unsupported",
    "write-conflict",
]
Severity = Literal["error", "warning", "note"]

_EXCERPT_WIDTH = 160


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """A text that a user wrote: a file, or a value on the command line."""

    name: str
    text: str
    path: Path | None = None
    first_line: int = 1  # of a large file, only the line at fault is kept

    def __repr__(self) -> str:
        return f"Source({self.name!r})"


@dataclass(slots=True, unsafe_hash=True)  # none is ever changed, and a frozen one takes three times as long to make
class Span:
    """The characters `start:end` of a source."""

    source: Source
    start: int
    end: int

    @classmethod
    def of_file(cls, path: Path) -> Span:
        """For a fault of a file or folder as a whole."""
        return cls(Source(str(path), "", path), 0, 0)

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + self.source.first_line

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def excerpt(self) -> list[str]:
        """The span's first line, and carets under the span."""
        if not self.source.text:
            return []
        offset = self.column - 1
        line = self.source.text[self.start - offset :].partition("\n")[0]
        skipped = offset - _EXCERPT_WIDTH // 2 if offset > _EXCERPT_WIDTH - 20 else 0
        line, offset = line[skipped : skipped + _EXCERPT_WIDTH].rstrip(), offset - skipped
        carets = "^" * max(1, min(self.end - self.start, len(line) - offset))
        return [f"{self.line:5} | {line}", f"{'':{max(5, len(str(self.line)))}} | {'':{offset}}{carets}"]


@dataclass(frozen=True)
class Diagnostic:
    """A finding: what it is, where, and what to do about it. `notes` point at other places that take part."""

    code: Code
    span: Span
    message: str
    hint: str
    notes: tuple[tuple[Span, str], ...] = ()
    severity: Severity = "error"

    @property
    def key(self) -> tuple[object, ...]:
        """The same for one finding, in whichever process it was made."""
        return self.code, self.file, self.span.source.first_line, self.span.start, self.span.end

    @property
    def file(self) -> str:
        return self.span.source.name

    @property
    def line(self) -> int:
        return self.span.line

    @property
    def column(self) -> int:
        return self.span.column

    def __str__(self) -> str:
        lines = [f"{self.span}: {self.severity}[{self.code}]: {self.message}", *self.span.excerpt()]
        for span, note in self.notes:
            lines += [f"{span}: note: {note}", *span.excerpt()]
        return "\n".join(printable(line) for line in [*lines, f"hint: {self.hint}"])


class ModelError(Exception):
    """A fault in a model or its data. `str(error)` gives the place, the cause and a hint."""

    def __init__(self, code: Code, span: Span, message: str, hint: str, notes: Iterable[tuple[Span, str]] = ()) -> None:
        self.diagnostic = Diagnostic(code, span, message, hint, tuple(notes))
        super().__init__(code, span, message, hint, self.diagnostic.notes)
        self.code = code

    def __str__(self) -> str:
        return str(self.diagnostic)


class ModelWarning(UserWarning):
    """Something doubtful in a model that runs all the same."""


def warning(code: Code, span: Span, message: str, hint: str, notes: Iterable[tuple[Span, str]] = ()) -> Diagnostic:
    return Diagnostic(code, span, message, hint, tuple(notes), "warning")


class Findings(list[Diagnostic]):
    """At most one of each kind for each place."""

    def add(self, *findings: Diagnostic) -> None:
        known = {each.key for each in self}
        for finding in findings:
            if finding.key not in known:
                known.add(finding.key)
                self.append(finding)

    def report(self, finding: Diagnostic) -> None:
        """Raises an error, and keeps anything less."""
        if finding.severity == "error":
            raise ModelError(finding.code, finding.span, finding.message, finding.hint, finding.notes)
        self.add(finding)


class UsageError(ValueError):
    """A wrong call: an unknown model, scenario or parameter, or an argument that makes no sense."""


def printable(text: str) -> str:
    """`text` with nothing in it that a terminal would take for a command."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def suggest(name: str, known: Iterable[str], otherwise: str) -> str:
    """A hint that names the nearest of `known`, or `otherwise` if none is near."""
    known = list(known)
    near = [k for k in known if k.casefold() == name.casefold()] or difflib.get_close_matches(name, known, n=1)
    return f"did you mean `{near[0]}`?" if near else otherwise


def listing(items: Iterable[object], most: int = 12) -> str:
    """`a, b, c`, cut short if there are more than `most`."""
    words = [str(item) for item in items]
    return ", ".join(words if len(words) <= most else [*words[: most - 1], "...", words[-1]]) or "none"


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def figure(value: float | None) -> str:
    """A number for a table."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
