"""Gives each rule of individuals its phase, and puts the phases in one order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from psystem.base.errors import ModelError, Source, Span, listing, suggest
from psystem.resolve.expressions import number
from psystem.syntax.tree import Node

_Key = float | str  # a phase's number, or its name if it has none
# A phase lies between two bounds, and with it those that are placed `before` or `after` it.
_OPENS, _ITSELF, _CLOSES = range(3)
_Point = tuple[_Key, int]


@dataclass(frozen=True)
class Phase:
    order: float
    name: str
    in_turn: bool


def rules_in_phases(statements: Sequence[Node]) -> Iterator[tuple[Node, Phase]]:
    """A `phase` line holds for the rules after it in its file. Those before any are in phase 1."""
    order = _Order([node for node in statements if node.kind == "phases"])
    current: dict[Source, _Key] = {}
    rules: list[tuple[Node, _Key]] = []
    in_turn: dict[_Key, dict[Source, Span]] = {}
    for node in statements:
        source = node.span.source
        if node.kind == "phase":
            current[source] = order.heading(*node.children[:2])
        elif node.kind in ("in_turn", "act", "arrival") and source not in current:
            current[source] = order.mention(1, node.span)
        if node.kind == "in_turn" or (node.kind == "phase" and node.children[2]):
            in_turn.setdefault(current[source], {})[source] = node.span
        elif node.kind in ("act", "arrival"):
            rules.append((node, current[source]))
    ranks = order.ranks({key: node.span for node, key in reversed(rules)})
    for node, key in rules:
        name, says_so = order.name(key), in_turn.get(key, {})
        if says_so and node.span.source not in says_so:
            message = f"phase {name} is in turn in another file, and all at once in this one"
            hint = f"write `phase {name} in turn` above this rule, or give it a phase of its own"
            raise ModelError("misuse", node.span, message, hint, [(next(iter(says_so.values())), "in turn here")])
        yield node, Phase(ranks[key], name, bool(says_so))


class _Order:
    """Collects what a model says about the order of its phases, and sorts them topologically."""

    def __init__(self, lists: Sequence[Node]) -> None:
        self._numbers: dict[str, float] = {}
        for item in (item for node in lists for item in node.children if item.kind == "numbered_phase"):
            name, value = item.children[0].text, number(item.children[1]).value
            if self._numbers.setdefault(name, value) != value:
                raise ModelError("duplicate", item.span, f"phase {name} has two numbers", "give it one")
        self._lists = [
            [(self._key(item.children[0] if item.kind == "numbered_phase" else item), item.span) for item in items]
            for items in (node.children for node in lists)
        ]
        self._in_file: dict[Source, dict[_Key, Span]] = {}  # where each phase first stands
        self._beside: dict[_Key, tuple[str, _Key, Span]] = {}  # `before` or `after`, and which phase

    def _key(self, node: Node) -> _Key:
        return number(node).value if node.kind == "number" else self._numbers.get(node.text, node.text)

    def name(self, key: _Key) -> str:
        if isinstance(key, str):
            return key
        return next((name for name, value in self._numbers.items() if value == key), f"{key:.15g}")

    def mention(self, key: _Key, span: Span) -> _Key:
        self._in_file.setdefault(span.source, {}).setdefault(key, span)
        return key

    def heading(self, name: Node, beside: Node | None) -> _Key:
        key = self.mention(self._key(name), name.span)
        if beside:
            side, other = beside.children
            if not isinstance(key, str):
                message = f"phase {name.text} has a number, which gives its place"
                raise ModelError("misuse", beside.span, message, f"give it a new name: `phase NAME {beside.text}`")
            place = side.text, self._key(other), other.span
            if (first := self._beside.setdefault(key, place))[:2] != place[:2]:
                hint = f"keep one, and write `phase {key}` for the other"
                raise ModelError("duplicate", beside.span, f"phase {key} is placed twice", hint, [(first[2], "here")])
        return key

    def ranks(self, used: dict[_Key, Span]) -> dict[_Key, float]:
        """`used` has the phases with rules, each with its first. If all have numbers, these are their ranks."""
        places = self._places()
        earlier: dict[_Point, dict[_Point, Span]] = {}
        for first, second, span in self._constraints(places):
            earlier.setdefault(second, {})[first] = span
        try:
            points = list(TopologicalSorter(earlier).static_order())
        except CycleError as error:
            raise self._contradiction(error.args[1], earlier) from None
        ancestors: dict[_Point, set[_Point]] = {}
        for point in points:
            ancestors[point] = set().union(*({each, *ancestors[each]} for each in earlier.get(point, ())))
        keys = [key for key, part in points if part == _ITSELF and key in used]
        for one, other in pairwise(keys):
            if (one, _ITSELF) not in ancestors[other, _ITSELF]:
                a, b = self.name(one), self.name(other)
                message = f"nothing says whether phase {a} or phase {b} comes first"
                hint = f"write `phases {a}, {b}` or `phases {b}, {a}`"
                hint += "; a rule with no `phase` above it is in phase 1" * (1 in (one, other))
                raise ModelError("misuse", used[other], message, hint, [(used[one], f"a rule of phase {a}")])
        numbers: dict[_Key, float] = {key: key for key in keys if not isinstance(key, str)}
        return numbers if len(numbers) == len(keys) else {key: rank for rank, key in enumerate(keys, 1)}

    def _places(self) -> dict[_Key, Span]:
        """Every phase, with a place where it stands. Where an order is stated, a name outside it is a slip."""
        listed = {key: span for items in self._lists for key, span in items}
        headed = {key: span for keys in self._in_file.values() for key, span in keys.items()}
        names = [*self._numbers, *(key for key in listed if isinstance(key, str))]
        for key, span in headed.items():
            if listed and isinstance(key, str) and key not in listed and key not in self._beside:
                hint = suggest(key, names, f"add it there, or write `phase {key} after ...`")
                raise ModelError("undeclared", span, f"`phases` does not list `{key}`", hint)
        places = headed | listed
        names += [key for key in headed if isinstance(key, str) and key not in listed]
        for _, key, span in self._beside.values():
            if isinstance(key, str) and key not in places:
                hint = suggest(key, names, f"the phases are {listing(names, 40)}")
                raise ModelError("undeclared", span, f"there is no phase `{key}`", hint)
            places.setdefault(key, span)
        return places

    def _constraints(self, places: dict[_Key, Span]) -> Iterator[tuple[_Point, _Point, Span]]:
        for key, span in places.items():
            yield (key, _OPENS), (key, _ITSELF), span
            yield (key, _ITSELF), (key, _CLOSES), span
        for key, (side, other, span) in self._beside.items():
            low, high = (_ITSELF, _CLOSES) if side == "after" else (_OPENS, _ITSELF)
            yield (other, low), (key, _OPENS), span
            yield (key, _CLOSES), (other, high), span
        for one, other, span in self._pairs(places):
            is_nested = one in self._anchors(other) or other in self._anchors(one)
            yield (one, _ITSELF if is_nested else _CLOSES), (other, _ITSELF if is_nested else _OPENS), span

    def _pairs(self, places: dict[_Key, Span]) -> Iterator[tuple[_Key, _Key, Span]]:
        """One phase, and one that is later: by their numbers, by `phases`, or as they stand in a file."""
        for low, high in pairwise(sorted(key for key in places if not isinstance(key, str))):
            yield low, high, places[high]
        for items in self._lists:
            yield from ((one, other, span) for (one, _), (other, span) in pairwise(items))
        for keys in self._in_file.values():
            last: dict[tuple[str, _Key] | None, _Key] = {}  # of those with the same `before` or `after`, or with none
            for key, span in keys.items():
                place = self._beside[key][:2] if key in self._beside else None
                is_open = place in last and (place or not self._lists)
                if is_open and (isinstance(key, str) or isinstance(last[place], str)):
                    yield last[place], key, span
                last[place] = key

    def _anchors(self, key: _Key) -> list[_Key]:
        """The phase that it is placed beside, the one that this is placed beside, and so on."""
        found: list[_Key] = []
        while key in self._beside and (key := self._beside[key][1]) not in found:
            found.append(key)
        return found

    def _contradiction(self, cycle: Sequence[_Point], earlier: dict[_Point, dict[_Point, Span]]) -> ModelError:
        steps = [(one[0], other[0], earlier[other][one]) for one, other in pairwise(cycle)]
        steps = [step for step in steps if step[0] != step[1]] or steps[:1]
        names = " before ".join(self.name(key) for key in (steps[0][0], *(other for _, other, _ in steps)))
        hint = "state one order with `phases`, and let the numbers, `before` and `after` agree with it"
        notes = [(span, f"{self.name(one)} before {self.name(other)}") for one, other, span in steps[:-1]]
        return ModelError("circular", steps[-1][2], f"the order of the phases is contradictory: {names}", hint, notes)
