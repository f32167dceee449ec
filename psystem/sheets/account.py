"""The account of how a table was read: what was taken, what was left out, and what is not certain."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from psystem.base import files
from psystem.base.errors import Findings, Span, counted, listing, warning


@dataclass
class Account:
    """`str(account)` is the line that `check` and `show` print. `warnings` are shared by all accounts of a model."""

    file: str
    warnings: Findings
    remarks: list[str] = field(default_factory=list)  # on the worksheet and the encoding
    columns: list[str] = field(default_factory=list)
    conventions: set[tuple[str, str]] = field(default_factory=set)  # each setting, with a value that a cell needed
    rows: int = 0
    parts: list[str] = field(default_factory=list)  # what the rows are for, if not all for one thing
    filled: int = 0  # the cells that take the default
    left_out: dict[str, list[int]] = field(default_factory=dict)  # lines, by the reason

    def copy(self) -> Account:
        return replace(self, conventions=set(), left_out={reason: [*lines] for reason, lines in self.left_out.items()})

    def leave_out(self, lines: Iterable[int], reason: str) -> None:
        for line in lines:
            self.left_out.setdefault(reason, []).append(line)

    def doubt(self, span: Span, message: str, hint: str) -> None:
        if not (span.source.path and files.is_made(span.source.path)):
            self.warnings.add(warning("doubtful-table", span, message, hint))

    def __str__(self) -> str:
        def used(setting: str) -> str:
            return " and ".join(sorted(value for name, value in self.conventions if name == setting))

        parts = [", ".join([self.file, *self.remarks]), counted(self.rows, "row")]
        parts[-1] += f" ({', '.join(self.parts)})" if self.parts else ""
        if self.columns:
            parts.append(f"column{'s' * (len(self.columns) > 1)} {listing(self.columns, 8)}")
        parts.append(f"decimal {used('decimal_mark')}" if used("decimal_mark") else "no decimal mark")
        parts += [f"dates {used('date_order')}"] if used("date_order") else []
        parts += [f"the default in {counted(self.filled, 'cell')}"] if self.filled else []
        left = [f"{_lines(sorted(set(lines)))} ({reason})" for reason, lines in self.left_out.items()]
        return "; ".join([*parts, f"left out: {', '.join(left)}" if left else "no row left out"])


def _lines(numbers: list[int]) -> str:
    if len(numbers) > 4:
        return f"{len(numbers):,} lines from {numbers[0]} to {numbers[-1]}"
    return f"line{'s' * (len(numbers) > 1)} {listing(numbers)}"
