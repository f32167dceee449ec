"""The tools that a model may ask to make a folder of tables. They announce themselves; the engine knows none."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path

from psystem.base.errors import Span

# A number, or the cells of a table, one after another. A cell that is a member of an index comes as its text.
Option = float | list[float] | list[str]
# From a folder, its options and the place where it was asked, to the folder that holds what it made.
Make = Callable[[Path, Mapping[str, Option], Span], Path]
MAKERS: dict[str, Make] = {}
