"""A model at a glance, as plain text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from psystem.base import files
from psystem.base.errors import counted, listing, printable
from psystem.compile.plan import Plan
from psystem.explain.flow import flows
from psystem.ir.expr import Expr
from psystem.ir.individuals import Attribute
from psystem.ir.metrics import PLACE, axes_of
from psystem.ir.model import CHARGES, ENVIRONMENT, Definition, Drawn, File, Location
from psystem.ir.system import System
from psystem.reports import html
from psystem.syntax.lines import after_label, comment_on, on_one_line

_WIDTH = 60


def overview(plan: Plan) -> str:
    title, sections = _contents(plan)
    lines = [title]
    for heading, rows in sections.items():
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", heading, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    return "\n".join(map(printable, lines))


def overview_html(plan: Plan) -> str:
    """For a notebook. Only the parameters are unfolded."""
    title, sections = _contents(plan)
    pieces = [
        f"<details{' open' * (heading == 'Parameters')}>{html.text('summary', heading)}"
        f"{html.table([[''] * len(rows[0]), *rows], len(rows[0]))}</details>"
        for heading, rows in sections.items()
    ]
    return f"<div>{html.text('p', title)}{''.join(pieces)}</div>"


def _contents(plan: Plan) -> tuple[str, dict[str, Sequence[Sequence[str]]]]:
    system = plan.system
    sizes = [counted(len(system.rules) + len(system.acts), "rule")]
    if system.rules:
        sizes += [counted(len(plan.rules.statement), "ground rule"), counted(len(plan.blocks), "block")]
        sizes += [f"selection {system.selection}"]
    sizes += [f"{counted(plan.steps_per_row, 'step')} a {system.time_unit}"] if system.steps_per_unit else []
    graph = flows(system)
    sections: dict[str, Sequence[Sequence[str]]] = {
        "Parameters": [_definition(plan, system.definitions[name]) for name in system.names_of("param")],
        "Tables": [_definition(plan, system.definitions[name]) for name in system.names_of("table")],
        "Events": [[e.label, after_label(e.span), comment_on(e.span)] for e in system.events],
        "Files": [[name, account] for name, account in plan.accounts().items()],
        "Paths": [_path(name, path) for name, path in system.paths.items()],
        "Scenarios": [_scenario(system, name) for name in system.scenarios],
        "Observables": [
            _definition(plan, system.definitions[name]) for name in system.names_of("observable", "switch")
        ],
        "Metrics": [_metric(name, body) for name, body in system.metrics.items()],
        "Environments": [["; ".join(plan.environments.texts)]],
        "Membranes": [[line] for line in _tree(system, ENVIRONMENT, "")],
        "Individuals": [
            _attribute(name, each) for name, s in system.species.items() for each in list(s.attributes.values())[2:]
        ],
        "Phases": list(_phases(system)),
        "Flow between objects": [[name, f"-> {listing(graph[name], 16)}"] for name in graph if graph[name]],
    }
    title = f"{Path(system.sources[0].name).name}: {', '.join(sizes)}"
    return title, {heading: rows for heading, rows in sections.items() if rows}


def _phases(system: System) -> Iterator[list[str]]:
    """Each with its rules, in the order written."""
    for _, acts in groupby(sorted(system.acts, key=attrgetter("phase")), attrgetter("phase")):
        first, *others = acts
        yield [first.phase_name + " in turn" * first.in_turn, ", ".join(act.label for act in (first, *others))]


def _definition(plan: Plan, definition: Definition) -> list[str]:
    body, shape = definition.body, ""
    if axes := plan.values.axes(definition):
        shape = f"[{', '.join(axis.name if axis.name.isidentifier() else str(axis) for axis in axes)}]"
    text = (
        "= "
        + on_one_line(body.span)
        + (f" {on_one_line(definition.combination.span)}" if definition.combination else "")
    )
    if isinstance(body, Drawn):
        text = on_one_line(body.span)
    if isinstance(body, File):
        text = f"from {body.name}" if body.is_path else f'from "{body.name}"'
        text += (" interpolated" if body.is_interpolated else " held") * body.is_series
    if files.is_plingua(body.span.source.path) and not plan.values.watches(body):
        text = "= " + ", ".join(f"{value:.10g}" for value in plan.values.value(definition.name)[:_WIDTH])
    return [
        definition.name + shape,
        text if len(text) <= _WIDTH else text[: _WIDTH - 3] + "...",
        comment_on(definition.span),
    ]


def _metric(name: str, body: Expr) -> list[str]:
    axes = [axis.span.text for axis in axes_of(body) if axis.variable != PLACE]
    formula = on_one_line(body.span) + " in each environment" * (len(axes) < len(axes_of(body)))
    return [f"{name}[{', '.join(axes)}]" if axes else name, f"= {formula}", comment_on(body.span)]


def _path(name: str, path: Location) -> list[str]:
    made = f" {on_one_line(path.maker.span)}" if path.maker else ""
    return [name, f'= "{path.name}"' + (f" in {path.within}" if path.within else "") + made]


def _attribute(species: str, attribute: Attribute) -> list[str]:
    domain = attribute.domain.span.text if attribute.domain else ""
    sort = " | ".join(attribute.words) or attribute.target or domain or attribute.storage
    if attribute.members:
        sort = f"list of {attribute.members}" + (f" by {attribute.key.span.text}" if attribute.key else "")
    return [f"{species}.{attribute.name}", sort, comment_on(attribute.span)]


def _scenario(system: System, name: str) -> list[str]:
    texts = {
        key: value.span.text if hasattr(value, "span") else str(value) for key, value in system.scenarios[name].items()
    }
    return [name, ", ".join(f"{key} {'= ' * (not text.startswith('~'))}{text}" for key, text in texts.items())]


def _tree(system: System, parent: int, indent: str) -> Iterator[str]:
    for number, region in enumerate(system.regions):
        if number != ENVIRONMENT and region.parent == parent:
            charges = " or ".join(CHARGES[charge] for charge in sorted({region.charge, *region.charges}))
            yield indent + region.label + (f"  (charge {charges})" if charges != "0" else "")
            yield from _tree(system, number, indent + "  ")
