"""The rules of individuals as docs/individuals.md defines them, by looking at everybody. Nothing here uses psystem.

`outcomes` gives the exact distribution of a step. It replays a phase once for each way in which its choices can go.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations, product

MAX_PATHS = 1500


class TooManyError(Exception):
    """A step has too many outcomes to list, or one that depends on the order of the newborns' ids."""


@dataclass
class World:
    """`people` are dicts by kind and id, in which a reference is such a key. `stock` is by object and environment."""

    people: dict
    stock: Counter
    step: int
    radius: float
    norm: float
    luck: dict = field(default_factory=dict)  # the draws of `let`, which last for the step
    born: frozenset = frozenset()

    def copy(self):
        people = {key: dict(each) for key, each in self.people.items()}
        return World(people, Counter(self.stock), self.step, self.radius, self.norm, dict(self.luck), self.born)

    def key(self):
        people = tuple(sorted((key, tuple(each.items())) for key, each in self.people.items()))
        return repr((people, sorted((+self.stock).items()), sorted(self.luck.items())))

    def summary(self):
        """Without ids, whose order among newborns is free. Tags stand in for them."""

        def plain(value):
            return (
                self.people[value]["tag"]
                if isinstance(value, tuple)
                else round(value, 7) + 0.0
                if isinstance(value, float)
                else value
            )

        rows = [
            [(name, plain(value)) for name, value in sorted(each.items()) if name != "key"]
            for each in self.people.values()
        ]
        rows = [tuple((name, float(value) if isinstance(value, int) else value) for name, value in row) for row in rows]
        return tuple(sorted(rows, key=repr)), tuple(sorted((+self.stock).items()))


class Phase:
    """One way through a phase. Formulas get it as their first argument."""

    def __init__(self, world, tape):
        self.world, self._tape, self.widths, self.chance, self._drawn = world.copy(), tape, [], 1.0, {}
        self.step, self.radius = world.step, world.radius

    def choose(self, weights):
        """A position, with a chance in proportion to its weight."""
        possible = [at for at, weight in enumerate(weights) if weight > 1e-12]
        if len(possible) == 1:
            return possible[0]
        self.widths.append(len(possible))
        at = possible[self._tape[len(self.widths) - 1] if len(self.widths) <= len(self._tape) else 0]
        self.chance *= weights[at] / sum(weights)
        return at

    def draw(self, owners, weights):
        """The same for the same owners."""
        if owners not in self._drawn:
            self._drawn[owners] = self.choose(weights)
        return self._drawn[owners]

    def lucky(self, who):
        if who["key"] not in self.world.luck:
            self.world.luck[who["key"]] = self.choose([0.5, 0.5])
        return self.world.luck[who["key"]]

    def all(self, kind):
        return [each for each in self.world.people.values() if each["key"][0] == kind]

    def get(self, key):
        return self.world.people[key]

    def distance(self, one, other):
        dx, dy, norm = abs(one["x"] - other["x"]), abs(one["y"] - other["y"]), self.world.norm
        return dx + dy if norm == 1 else math.sqrt(dx * dx + dy * dy) if norm == 2 else max(dx, dy)

    def near(self, centre, kind, radius=None, *, itself=False):
        found = [each for each in self.all(kind) if each["here"] == centre["here"] and (itself or each is not centre)]
        return [each for each in found if self.distance(centre, each) <= (self.radius if radius is None else radius)]

    def nearest(self, centre, others):
        """Of several equally near, the one with the lowest id."""
        least = min((self.distance(centre, each) for each in others), default=None)
        keys = sorted(each["key"] for each in others if self.distance(centre, each) == least)
        if len(keys) > 1 and keys[0] in self.world.born:
            raise TooManyError
        return keys[0] if keys else None

    def run(self, blocks):
        candidates = [each for block in blocks for each in self._candidates(block)]
        firings = [each for each in candidates if not each.block.competes]
        firings += self._contest([each for each in candidates if each.block.competes])
        self._write([(each, each.rule.effect(self, each.subject, each.partner, each.here)) for each in firings])
        return self.world

    def _candidates(self, block):
        """The partner is chosen first, then the rule is drawn, and then the candidates compete."""
        if (self.step - 1) % block.every:
            return
        for subject, partner, here in self._matches(block):
            chances = [None if rule.chance is None else rule.chance(self, subject, partner) for rule in block.rules]
            rest = 1 - sum(filter(None, chances))
            weights = [rest if each is None else each for each in chances] + [0 if None in chances else rest]
            if (at := self.choose(weights)) < len(block.rules):
                yield Firing(block, block.rules[at], subject, partner, here, self._priority(block, subject, partner))

    def _priority(self, block, subject, partner):
        return block.priority(self, subject, partner) if block.priority else -math.inf

    def _best(self, block, pairs):
        highest = max(self._priority(block, *pair) for pair in pairs)
        return pairs[self.choose([self._priority(block, *pair) == highest for pair in pairs])]

    def _matches(self, block):
        if block.subject is None:
            for (name, here), count in sorted(self.world.stock.items()):
                yield from [(None, None, here)] * (count // block.need(self, None) if name == "t" else 0)
        elif block.partner is None:
            yield from ((each, None, each["here"]) for each in self.all(block.subject) if block.holds(self, each, None))
        elif block.meets:
            subjects, partners = self.all(block.subject), self.all(block.partner)
            is_alike = block.subject == block.partner
            for one, other in combinations(subjects, 2) if is_alike else product(subjects, partners):
                if pairs := [each for each in [(one, other), *[(other, one)] * is_alike] if block.holds(self, *each)]:
                    subject, partner = self._best(block, pairs)
                    yield subject, partner, subject["here"]
        else:
            for subject in self.all(block.subject):
                if pairs := [(subject, each) for each in self.all(block.partner) if block.holds(self, subject, each)]:
                    yield *self._best(block, pairs if block.reads_partner else pairs[:1]), subject["here"]

    def _contest(self, waiting):
        winners, taken, stock = [], set(), self.world.stock
        while waiting := [
            each for each in waiting if not taken & each.taken and each.need(self) <= stock["t", each.here]
        ]:
            highest = max(each.priority for each in waiting)
            # Those that share nothing with any other can go first, which spares listing their orders.
            alone = (
                at
                for at, each in enumerate(waiting)
                if not any(each.rivals(other) for other in waiting if other is not each)
            )
            at = next(alone, None)
            winners.append(
                waiting.pop(self.choose([each.priority == highest for each in waiting]) if at is None else at)
            )
            taken |= winners[-1].taken
            stock["t", winners[-1].here] -= winners[-1].need(self)
        return winners

    def _write(self, effects):
        world, written = self.world, Counter()
        for firing, effect in effects:
            for who, values in effect.changes:
                written.update((who["key"], name) for name in values)
                who.update(values)
            for values in effect.births:
                key = "P", 1 + max((number for _, number in (*world.people, *world.born)), default=0)
                world.people[key], world.born = {"key": key, **values}, world.born | {key}
            for name, here, count in effect.makes:
                world.stock[name, here or firing.here] += count
        gone = [who["key"] for _, effect in effects for who in effect.removes]
        assert max([*written.values(), *Counter(gone).values(), 1]) == 1, "a write conflict was let through"
        for key in gone:
            del world.people[key]
            world.born |= {key}  # so that its number is not used again
        for each in world.people.values():
            each.update({name: None for name, value in each.items() if value in gone})


@dataclass(frozen=True, eq=False)
class Firing:
    block: object
    rule: object
    subject: dict | None
    partner: dict | None
    here: int
    priority: float

    @property
    def taken(self):
        return {each["key"] for each in (self.subject, self.block.meets and self.partner) if each}

    def need(self, phase):
        return self.block.need(phase, self.subject) if self.block.need else 0

    def rivals(self, other):
        return bool(self.taken & other.taken or (self.block.need and other.block.need and self.here == other.here))


def outcomes(world, phases):
    """The chance of each summary after one step. Each environment first gets one more `t`."""
    world = world.copy()
    world.stock.update({("t", here): count for (name, here), count in world.stock.items() if name == "spring"})
    worlds, paths = [(world, 1.0)], 0
    for blocks in phases:
        merged = {}
        for before, chance in worlds:
            tape = []
            while tape is not None:
                if (paths := paths + 1) > MAX_PATHS:
                    raise TooManyError
                after = (phase := Phase(before, tape)).run(blocks)
                entry = merged.setdefault(after.key(), [after, 0])
                entry[1] += chance * phase.chance
                tape = _next(tape, phase.widths)
        worlds = merged.values()
    chances = Counter()
    for after, chance in worlds:
        chances[after.summary()] += chance
    return chances


def _next(tape, widths):
    tape = [*tape, *[0] * (len(widths) - len(tape))]
    while tape and tape[-1] + 1 == widths[len(tape) - 1]:
        tape.pop()
    return [*tape[:-1], tape[-1] + 1] if tape else None
