"""The source of one generated function, and the data that it asks for.

No text of a model gets here. Names are numbered, and every number of the model is read from an array.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

from psystem.base.errors import Code, ModelError, Span
from psystem.codegen import layout as at

Need = tuple[Hashable, ...]  # a word, and what it is about; `Population` knows them all
_MAX_DEPTH, _MAX_LOOPS = 80, 18  # Python's compiler allows little more


@dataclass(frozen=True)
class Check:
    """A fault that a run may meet. `{}` in the message stands for the offending value."""

    code: Code
    span: Span
    message: str
    hint: str


@dataclass
class Unit:
    """`needs` become the function's arguments, and `constants` an array that is filled anew each day."""

    span: Span
    needs: dict[Need, int] = field(default_factory=dict)
    constants: dict[Need, int] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    doubts: dict[Check, int] = field(default_factory=dict)  # the checks that only warn, each with its number
    text: str = ""


class Source:
    def __init__(self, span: Span) -> None:
        self.unit = Unit(span)
        self._prologue: dict[str, str] = {}
        self._lines: list[str] = []
        self._known: list[dict[Hashable, str]] = [{}]  # what has been computed, in each open block
        self._top: list[str] = []
        self._known_at_top: dict[Hashable, str] = {}
        self._serial, self._loops = count(), 0
        self._noted = ""
        self.header = self.argument("header")
        self.once(f"i64({self.header})")

    def name(self) -> str:
        return f"v{next(self._serial)}"

    def line(self, text: str) -> None:
        self._lines.append("    " * len(self._known) + text)

    def let(self, code: str) -> str:
        """A new variable."""
        self.line(f"{(name := self.name())} = {code}")
        return name

    def once(self, code: str) -> str:
        """A value that is computed at the top of the function."""
        return self._prologue.setdefault(code, f"p{len(self._prologue)}")

    def argument(self, *need: Hashable) -> str:
        return self.once(f"i64(arguments)[{self.unit.needs.setdefault(need, len(self.unit.needs))}]")

    def pointer(self, element: str, *need: Hashable) -> str:
        return self.once(f"{element}({self.argument(*need)})")

    def field(self, number: int) -> str:
        return self.once(f"i64({self.header})[{number}]")

    def constant(self, *need: Hashable, environment: str | None = None) -> str:
        number = self.unit.constants.setdefault(need, len(self.unit.constants))
        cell = f"{self.pointer('f64', 'constants')}[{number} * {self.field(at.ENVIRONMENTS)}"
        return self.let(f"{cell} + {environment}]") if environment else self.once(f"{cell}]")

    def recall(self, key: Hashable) -> str | None:
        return next((known[key] for known in self._known if known and key in known), None)

    def remember(self, key: Hashable, name: str) -> str:
        self._known[-1][key] = name
        return name

    @contextmanager
    def at_the_top(self) -> Iterator[None]:
        """For code that is run once, before all loops."""
        lines, known, self._lines, self._known = self._lines, self._known, self._top, [self._known_at_top]
        yield
        self._lines, self._known = lines, known

    @contextmanager
    def forgetting(self) -> Iterator[None]:
        """For code in which a name means another individual than outside."""
        known, self._known = self._known, [{} for _ in self._known]
        yield
        self._known = known

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        is_loop = head.startswith(("for", "while"))
        self.line(head + ":")
        self._known.append({})
        self._loops += is_loop
        if len(self._known) > _MAX_DEPTH or self._loops > _MAX_LOOPS:
            raise ModelError("too-large", self.unit.span, "this is nested too deeply", "keep a part in an attribute")
        lines = len(self._lines)
        yield
        if len(self._lines) == lines:
            self.line("pass")
        self._loops -= is_loop
        self._known.pop()

    @contextmanager
    def noting_faults(self) -> Iterator[str]:
        """For code in which a fault only sets a variable."""
        self._noted = self.let("False")
        yield self._noted
        self._noted = ""

    def fail(self, check: Check, value: str) -> None:
        if self._noted:
            self.line(f"{self._noted} = True")
            return
        self.unit.checks.append(check)
        self.line(f"i64({self.header})[{at.FAULT}] = {len(self.unit.checks)}")
        self.line(f"f64({self.header})[{at.FAULT_VALUE}] = {value}")

    def doubt(self, test: str, check: Check, value: str = "0.0") -> None:
        """If the test holds, the run goes on with a warning. The array has a mark and a value for each."""
        with self.block(f"if {test}"):
            if self._noted:
                self.line(f"{self._noted} = True")
            else:
                doubts, number = (
                    self.pointer("f64", "doubts"),
                    self.unit.doubts.setdefault(check, len(self.unit.doubts)),
                )
                self.line(f"{doubts}[{2 * number}], {doubts}[{2 * number + 1}] = 1.0, {value}")

    def require(self, test: str, check: Check, value: str) -> str:
        """`value`, or 0 if the test fails: the run ends after this stage, and 0 is safe as an index until then."""
        safe = self.let(value)
        with self.block(f"if not ({test})"):
            self.fail(check, safe)
            self.line(f"{safe} = 0")
        return safe

    def finish(self) -> Unit:
        prologue = [f"    {name} = {code}" for code, name in self._prologue.items()]
        self.unit.text = "\n".join(
            ["def unit_(arguments, stage, part, parts):", *prologue, *self._top, *self._lines, ""]
        )
        return self.unit
