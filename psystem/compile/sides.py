"""When two rules of individuals have one left side: whatever the order of its conditions and its bound names."""

from __future__ import annotations

from collections.abc import Mapping

from psystem.ir import expr as ir
from psystem.ir.individuals import Act, Draw, Survey, Who

_COMMUTATIVE = ("+", "*", "and", "or", "min", "max", "==", "!=")
_MIRRORED = {">": "<", ">=": "<="}


def left_side(act: Act) -> str:
    def form(item: object, bound: Mapping[object, int]) -> object:
        """Bound names become their depth."""
        match item:
            case Who() | ir.Variable() if item in bound:
                return "bound", bound[item]
            case Draw() if item.site.startswith(f"{act.label} "):
                return "draw", form(item.by, bound)
            case ir.Number():
                return float(item.value)
            case ir.Operation(operator=operator) if operator in _COMMUTATIVE:
                return operator, sorted(repr(form(each, bound)) for each in item.operands)
            case ir.Operation(operator=operator) if operator in _MIRRORED:
                return form(ir.Operation(item.span, _MIRRORED[operator], item.operands[::-1]), bound)
            case ir.Loop():
                return form(item.domain, bound)
            case tuple():
                return [form(each, bound) for each in item]
            case ir.Part():
                selected = _selected(item)
                names: list[object] = [*selected]
                names += [ir.Variable(loop.span, loop.variable) for loop in _loops(item)]
                inner = {**bound, **{name: len(bound) + at for at, name in enumerate(names)}}
                species = [who.species for who in selected]
                return type(item).__name__, species, [form(v, inner) for key, v in vars(item).items() if key != "span"]
        return item

    rest: tuple[object, ...] = act.subject, act.partner, act.meets, act.point, act.radius, act.takes, act.priority
    rest += (act.via, act.limit, act.times)
    return repr((sorted(repr(form(test, {})) for test in act.conditions), form(rest, {})))


def _selected(part: ir.Part) -> list[Who]:
    if not isinstance(part, Survey):
        return []
    return [part.among.who, part.among.via.link] if part.among.via else [part.among.who]


def _loops(part: ir.Part) -> list[ir.Loop]:
    values = (each for value in vars(part).values() for each in (value if isinstance(value, tuple) else (value,)))
    return [each for each in values if isinstance(each, ir.Loop)]
