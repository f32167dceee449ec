"""`psystem show`"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from psystem.base.errors import UsageError, printable
from psystem.cli.terminal import say
from psystem.compile.plan import Plan
from psystem.explain.latex import latex
from psystem.explain.overview import overview
from psystem.results import atomic

_PICTURES = (".svg", ".png", ".pdf")


def show_model(plan: Plan, graph: Path | None, objects: Sequence[str], tex: Path | None) -> None:
    if objects and not graph:
        raise UsageError("--object chooses what the picture shows\nhint: add --graph flow.svg")
    for path, suffixes in ((graph, _PICTURES), (tex, (".tex",))):
        if path and path.suffix.lower() not in suffixes:
            raise UsageError(f"cannot write {path}\nhint: end the name with {' or '.join(suffixes)}")
    atomic.check_targets([path for path in (graph, tex) if path], plan.inputs)
    writers: dict[Path, atomic.Writer] = {}
    if tex:
        writers[tex] = lambda stream: stream.write(latex(plan.system))
    if graph:
        from psystem.explain.picture import picture

        def draw(stream: TextIO) -> None:
            picture(plan.system, objects).savefig(stream.buffer, format=graph.suffix[1:].lower(), dpi=130)

        writers[graph] = draw
    if writers:
        atomic.write_all(writers)
        say(printable(f"Wrote {' and '.join(map(str, writers))}"))
    else:
        print(overview(plan))
