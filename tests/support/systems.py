"""Random P systems, as plain data and as rule files. Nothing here uses psystem."""

from collections import Counter
from dataclasses import dataclass, replace

from hypothesis import strategies as st

OBJECTS = "abcd"
CHARGES = "0+-"
OUTSIDE = 0  # the environment; membranes are 1, 2, ...


@dataclass(frozen=True)
class Rule:
    label: str
    membrane: int
    charge: str
    next_charge: str
    takes: tuple  # of ((region, object), count)
    makes: tuple
    chances: tuple  # in each environment
    target: int | None = None  # the environment that gets the products, if not the rule's own

    @property
    def block(self):
        return self.membrane, self.charge, self.takes


@dataclass(frozen=True)
class System:
    parents: tuple  # of membranes 1, 2, ...
    charges: tuple
    bags: tuple  # for each environment, a Counter of (region, object)
    rules: tuple

    def text(self):
        lines = [f"environments 1..{len(self.bags)}", f"membranes {self._tree(1)}", f"object {', '.join(OBJECTS)}"]
        for environment, bag in enumerate(self.bags, 1):
            for region in range(len(self.parents) + 1):
                objects = _bag(bag.items(), region)
                place = f"({objects})_here" if region == OUTSIDE else f"[{objects}]_{region}"
                lines.append(f"initial {place} where here == {environment}")
        for rule in self.rules:
            chance = f"{rule.chances[0]} if here == 1 else {rule.chances[-1]}"
            lines.append(f"{rule.label}: {self._sides(rule)} @ {chance}")
        return "\n".join(lines)

    def _tree(self, membrane):
        children = " ".join(self._tree(child) for child, p in enumerate(self.parents, 1) if p == membrane)
        return f"[{children}]_{membrane}^{self.charges[membrane - 1]}"

    def _sides(self, rule):
        if rule.membrane == OUTSIDE:
            target = "here" if rule.target is None else rule.target + 1
            return f"({_bag(rule.takes, OUTSIDE)})_here -> ({_bag(rule.makes, OUTSIDE)})_{target}"
        parent = self.parents[rule.membrane - 1]
        return " -> ".join(
            f"{_bag(objects, parent)} [{_bag(objects, rule.membrane)}]_{rule.membrane}^{charge}"
            for objects, charge in ((rule.takes, rule.charge), (rule.makes, rule.next_charge))
        )


def _bag(objects, region):
    return ", ".join(f"{name} * {count}" for (at, name), count in objects if at == region)


def _objects(regions, least, most):
    places = st.tuples(st.sampled_from(regions), st.sampled_from(OBJECTS))
    return st.lists(places, min_size=least, max_size=most).map(lambda found: tuple(sorted(Counter(found).items())))


_SPLITS = {1: [(1,)], 2: [(0.5, 0.5), (0.1, 0.9), (1, 0), (0.75, 0.25)], 3: [(0.2, 0.3, 0.5), (0.6, 0, 0.4)]}
SMALL = st.sampled_from([3, 2, 4, 1, 0])
ANY_SIZE = SMALL | st.integers(0, 2000) | st.integers(0, 10**15)


@st.composite
def systems(draw, counts=ANY_SIZE, conserving=False):
    """The next charge follows from a membrane and its charge, so that no two rules conflict."""
    membranes, environments = draw(st.integers(1, 3)), draw(st.integers(1, 2))
    parents = (OUTSIDE, *(draw(st.integers(1, child - 1)) for child in range(2, membranes + 1)))
    charges = tuple(draw(st.sampled_from(CHARGES)) for _ in parents)
    following = {(m, charge): draw(st.sampled_from(CHARGES)) for m in range(1, membranes + 1) for charge in CHARGES}
    places = [(region, name) for region in range(membranes + 1) for name in OBJECTS]
    bags = tuple(Counter({place: draw(counts) for place in places}) for _ in range(environments))

    rules = []
    for _ in range(draw(st.integers(2, 7))):
        membrane = draw(st.sampled_from([1, *range(membranes + 1)]))
        regions = [OUTSIDE] if membrane == OUTSIDE else [membrane, parents[membrane - 1]]
        charge = "0" if membrane == OUTSIDE else draw(st.sampled_from([charges[membrane - 1]] * 3 + [*CHARGES]))
        takes = draw(_objects(regions, 1, 3))
        left = Rule("", membrane, charge, following.get((membrane, charge), "0"), takes, (), ())
        if any(rule.block == left.block for rule in rules):
            continue
        split = st.sampled_from(_SPLITS[draw(st.integers(1, 3))])
        size = sum(count for _, count in takes)
        for chances in zip(*(draw(split) for _ in range(environments)), strict=True):
            makes = draw(_objects(regions, size, size) if conserving else _objects(regions, 0, 3))
            target = draw(st.sampled_from([None, *range(environments)])) if membrane == OUTSIDE else None
            rules.append(replace(left, label=f"r{len(rules)}", makes=makes, chances=chances, target=target))
    return System(parents, charges, bags, tuple(rules))
