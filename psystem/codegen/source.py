"""The text of one generated function, and the data that it asks for.

No text of a model gets here. Names are numbered, and its numbers, but for single digits, are read from arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

from psystem.base.errors import Code, ModelError, Span

Need = tuple[Hashable, ...]  # a word, and what it is about
_MAX_DEPTH, _MAX_LOOPS = 80, 18  # Python's compiler allows little more
_Lines = list["str | _Lines"]


@dataclass(frozen=True)
class Check:
    """A fault that a run may meet. `{}` in the message stands for the offending value."""

    code: Code
    span: Span
    message: str
    hint: str


def quoted(text: str) -> str:
    """For the message of a check."""
    return text.replace("{", "{{").replace("}", "}}")


@dataclass(eq=False)
class Unit:
    """A function of four integers. The first is the address of its `needs`."""

    span: Span
    needs: dict[Need, int] = field(default_factory=dict)
    checks: dict[Check, int] = field(default_factory=dict)
    doubts: dict[Check, int] = field(default_factory=dict)  # the checks that only warn
    text: str = ""


class Source:
    def __init__(self, span: Span, parameters: str = "stage, part, parts") -> None:
        self.unit, self._parameters = Unit(span), parameters
        self._prologue: dict[str, str] = {}
        self._lines: _Lines = []
        self._known: list[dict[Hashable, str]] = [{}]  # what has been computed, in each open block
        self._top: _Lines = []
        self._known_at_top: dict[Hashable, str] = {}
        self._postponed: list[tuple[_Lines, int, Callable[[], None]]] = []
        self._serial, self._loops = count(), 0
        self._noted = ""

    @property
    def header(self) -> str:
        return self.pointer("i64", "header")

    @property
    def shared(self) -> str:
        return self.pointer("i64", "shared")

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
        return self.once(f"needs[{self.unit.needs.setdefault(need, len(self.unit.needs))}]")

    def pointer(self, element: str, *need: Hashable) -> str:
        return self.once(f"{element}(needs[{self.unit.needs.setdefault(need, len(self.unit.needs))}])")

    def field(self, number: int) -> str:
        return self.once(f"{self.header}[{number}]")

    def constant(self, *need: Hashable, environment: str | None = None) -> str:
        values = self.pointer("f64", "constant", *need)
        return self.let(f"{values}[{environment}]") if environment else self.once(f"{values}[0]")

    def call(self, service: str, *arguments: object) -> str:
        """The code of a call to one of the engine's functions, which are compiled once for all models."""
        return f"call({self.argument('service', service)}, {', '.join(map(str, (*arguments, 0, 0, 0)[:4]))})"

    def recall(self, key: Hashable) -> str | None:
        return next((known[key] for known in self._known if known and key in known), None)

    def remember(self, key: Hashable, name: str) -> str:
        self._known[-1][key] = name
        return name

    def later(self, write: Callable[[], None]) -> None:
        """Leaves room for lines that can be written only when the whole model has been seen."""
        self._lines.append(lines := _Lines())
        self.line("pass")
        self._postponed.append((lines, len(self._known), write))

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
    def loop(self, end: str, first: str = "0") -> Iterator[str]:
        with self.block(f"for {(number := self.name())} in range({first}, {end})"):
            yield number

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
        number = self.unit.checks.setdefault(check, len(self.unit.checks))
        self.line(f"fail({self.header}, {self.argument(FIRST_CHECK)} + {number}, np.float64({value}))")

    def doubt(self, test: str, check: Check, value: str = "0.0") -> None:
        """If the test holds, the run goes on with a warning. The array has a mark and a value for each."""
        with self.block(f"if not usually(not ({test}))"):
            if self._noted:
                self.line(f"{self._noted} = True")
            else:
                doubts = self.pointer("f64", "doubts")
                number = self.unit.doubts.setdefault(check, len(self.unit.doubts))
                self.line(f"{doubts}[{2 * number}] = 1.0; {doubts}[{2 * number + 1}] = {value}")

    def require(self, test: str, check: Check, value: str) -> str:
        """`value`, or 0 if the test fails: the run ends after this stage, and 0 is safe as an index until then."""
        safe = self.let(value)
        with self.block(f"if not usually({test})"):
            self.fail(check, safe)
            self.line(f"{safe} = 0")
        return safe

    def complete(self) -> None:
        """Writes what was left for later."""
        lines, known = self._lines, self._known
        while self._postponed:
            self._lines, depth, write = self._postponed.pop(0)
            self._known = [{} for _ in range(depth)]
            write()
        self._lines, self._known = lines, known

    def finish(self) -> Unit:
        self.complete()
        prologue = [f"    {name} = {code}" for code, name in self._prologue.items()]
        head = [f"def unit_(arguments, {self._parameters}):", "    needs = i64(arguments)", *prologue]
        self.unit.text = "\n".join([*head, *_flat(self._top), *_flat(self._lines), ""])
        return self.unit


FIRST_CHECK = "first check"


def _flat(lines: _Lines) -> Iterator[str]:
    for each in lines:
        yield from [each] if isinstance(each, str) else _flat(each)
