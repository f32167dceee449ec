"""The limit on how much a model may ask for."""

from __future__ import annotations

from psystem.base.errors import ModelError, Span

# The most members of an index, cells of a table, instances of a statement, and ground rules of a model.
MAX_SIZE = 20_000_000


def check_size(size: float, span: Span, what: str, limit: int = MAX_SIZE, hint: str = "use narrower ranges") -> None:
    if size > limit:
        message = f"this makes {size:,.0f} {what}, and the limit is {limit:,}"
        raise ModelError("too-large", span, message, hint)
