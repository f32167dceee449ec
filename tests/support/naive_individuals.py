"""The rules of individuals as docs/individuals.md defines them, by looking at everybody. Nothing here uses psystem.

`outcomes` gives the exact distribution of a step. It replays a phase, or one turn of a phase in turn, once for each
way in which its choices can go.
"""

import itertools
import math
from collections import ChainMap, Counter
from dataclasses import dataclass, field, replace
from itertools import combinations, permutations

MAX_PATHS = 800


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
    size: tuple  # of the grid, and of all space if it wraps
    wraps: bool
    luck: dict = field(default_factory=dict)  # the draws of `let`, which last for the step
    born: frozenset = frozenset()
    waiting: tuple = ()  # those who are still to have their turn
    fired: Counter = field(default_factory=Counter)  # of the blocks with a limit, by number and environment

    def copy(self):
        people = {key: dict(each) for key, each in self.people.items()}
        return replace(self, people=people, stock=Counter(self.stock), luck=dict(self.luck), fired=Counter(self.fired))

    def key(self):
        people = tuple(sorted((key, tuple(each.items())) for key, each in self.people.items()))
        tallies = (sorted(each.items()) for each in (+self.stock, self.luck, +self.fired))
        return repr((people, *tallies, self.waiting))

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
        self.world, self._tape, self.widths, self.chance = world.copy(), tape, [], 1.0
        self.step, self.radius = world.step, world.radius

    def choose(self, weights):
        """A position, with a chance in proportion to its weight."""
        possible = [at for at, weight in enumerate(weights) if weight > 1e-12]
        if len(possible) == 1:
            return possible[0]
        self.widths.append(len(possible))
        if math.prod(self.widths) > MAX_PATHS:
            raise TooManyError
        at = possible[self._tape[len(self.widths) - 1] if len(self.widths) <= len(self._tape) else 0]
        self.chance *= weights[at] / sum(weights)
        return at

    def pick(self, members, weights):
        return members[self.choose(weights)]["key"] if any(weights) else None

    def best(self, members, values):
        return self.pick(members, [value == max(values) for value in values])

    def at_most(self, members, limit, values):
        """Those of the highest values, and of those who tie for the last place any at random."""
        if len(members) <= limit or not limit:
            return members[:limit]
        last = sorted(values, reverse=True)[limit - 1]
        sure = [each for each, value in zip(members, values, strict=True) if value > last]
        tied = [each for each, value in zip(members, values, strict=True) if value == last]
        if math.comb(len(tied), limit - len(sure)) > MAX_PATHS:
            raise TooManyError
        ways = list(combinations(tied, limit - len(sure)))
        return [*sure, *ways[self.choose([1] * len(ways))]]

    def lucky(self, who):
        if who["key"] not in self.world.luck:
            self.world.luck[who["key"]] = self.choose([0.5, 0.5])
        return self.world.luck[who["key"]]

    def all(self, kind):
        return [each for each in self.world.people.values() if each["key"][0] == kind]

    def get(self, key):
        return self.world.people[key]

    def beside(self, who, kind):
        return [each for each in self.all(kind) if each["here"] == who["here"]]

    def linked(self, who):
        """The far end of each link, which also shows the `link`."""
        ends = ((link, link[a], link[b]) for link in self.all("E") for a, b in permutations(("source", "target")))
        return [ChainMap(self.get(far), {"link": e}) for e, own, far in ends if far and own == who["key"] != far]

    def cell(self, who, x, y):
        if self.world.wraps:
            x, y = x % self.world.size[0], y % self.world.size[1]
        cells = (each for each in self.beside(who, "C") if 0 <= x - each["x"] < 1 and 0 <= y - each["y"] < 1)
        return next((each["key"] for each in cells), None)

    def offset(self, one, other, axis):
        way, size = other["xy"[axis]] - one["xy"[axis]], self.world.size[axis]
        return (way + size / 2) % size - size / 2 if self.world.wraps else way

    def distance(self, one, other):
        if math.inf in (one["x"], other["x"]):
            return math.inf
        dx, dy, norm = abs(self.offset(one, other, 0)), abs(self.offset(one, other, 1)), self.world.norm
        return dx + dy if norm == 1 else math.sqrt(dx * dx + dy * dy) if norm == 2 else max(dx, dy)

    def near(self, centre, kind, radius=None, *, itself=False):
        found = [each for each in self.beside(centre, kind) if itself or each["key"] != centre["key"]]
        return [each for each in found if self.distance(centre, each) <= (self.radius if radius is None else radius)]

    def nearest(self, centre, others):
        """Of several equally near, the one with the lowest id."""
        least = min((self.distance(centre, each) for each in others), default=None)
        keys = sorted(each["key"] for each in others if self.distance(centre, each) == least)
        if len(keys) > 1 and keys[0] in self.world.born:
            raise TooManyError
        return keys[0] if keys else None

    def all_at_once(self, blocks):
        candidates = [each for block in blocks for each in self._candidates(block, self._matches(block))]
        firings = [each for each in candidates if not each.is_served]
        firings += self._contest([each for each in candidates if each.is_served])
        self._write([(each, each.rule.effect(self, each.subject, each.partner, each.here)) for each in firings])
        return self.world

    def one_turn(self, blocks):
        world = self.world
        key = world.waiting[self.choose([1] * len(world.waiting))]
        for block in (block for block in blocks if block.subject == key[0] and key in world.people):
            for firing in self._contest(list(self._candidates(block, self._of_subject(block, world.people[key])))):
                self._write([(firing, firing.rule.effect(self, firing.subject, firing.partner, firing.here))])
        world.waiting = tuple(each for each in world.waiting if each != key and each in world.people)
        return world

    def _candidates(self, block, matches):
        """The partner is chosen first, then the rule is drawn, and then the candidates compete."""
        if (self.step - 1) % block.every:
            return
        for subject, partner, here in matches:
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

    def _partners(self, block, subject):
        return self.linked(subject) if block.is_linked else self.all(block.partner)

    def _of_subject(self, block, subject):
        partners = self._partners(block, subject) if block.partner else [None]
        if pairs := [(subject, each) for each in partners if block.holds(self, subject, each)]:
            yield *self._best(block, pairs if block.reads_partner else pairs[:1]), subject["here"]

    def _matches(self, block):
        if block.subject is None:
            for (name, here), count in sorted(self.world.stock.items()):
                if name == ("t" if block.need else "spring"):  # each environment has one spring
                    yield from [(None, None, here)] * (count // block.need(self, None) if block.need else 1)
        elif block.meets:
            roles = {}  # of each pair, the ways in which it fits
            for subject in self.all(block.subject):
                for partner in (each for each in self._partners(block, subject) if block.holds(self, subject, each)):
                    pair = partner["link"]["key"] if block.is_linked else frozenset((subject["key"], partner["key"]))
                    roles.setdefault(pair, []).append((subject, partner))
            for subject, partner in (self._best(block, pairs) for pairs in roles.values()):
                yield subject, partner, subject["here"]
        else:
            for subject in self.all(block.subject):
                yield from self._of_subject(block, subject)

    def _contest(self, waiting):
        winners, taken, stock = [], set(), self.world.stock
        while waiting := [each for each in waiting if not taken & each.taken and each.is_possible(self)]:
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
            self.world.fired[winners[-1].quota] += bool(winners[-1].block.limit)
        return winners

    def _write(self, effects):
        world, written = self.world, Counter()
        for firing, effect in effects:
            for who, values in effect.changes:
                written.update((who["key"], name) for name in values)
                self._store(who, values)
            for kind, values in effect.births:
                key = kind, 1 + max((number for _, number in (*world.people, *world.born)), default=0)
                world.people[key], world.born = {"key": key}, world.born | {key}
                self._store(world.people[key], values)
            for name, here, count in effect.makes:
                world.stock[name, here or firing.here] += count
        gone = [who["key"] for _, effect in effects for who in effect.removes]
        assert max([*written.values(), *Counter(gone).values(), 1]) == 1, "a write conflict was let through"
        for key in gone:
            del world.people[key]
            world.born |= {key}  # so that its number is not used again
        for each in world.people.values():
            each.update({name: None for name, value in each.items() if value in gone})

    def _store(self, who, values):
        who.update(values)
        if "at" in values:
            who.update({name: self.get(who["at"])[name] if who["at"] else math.inf for name in "xy"})
        elif self.world.wraps:
            who.update(
                {name: who[name] % size for name, size in zip("xy", self.world.size, strict=True) if name in values}
            )


@dataclass(frozen=True, eq=False)
class Firing:
    block: object
    rule: object
    subject: dict | None
    partner: dict | None
    here: int
    priority: float

    @property
    def is_served(self):
        return self.block.competes or self.block.limit

    @property
    def taken(self):
        roles = (self.subject, self.block.meets and self.partner) if self.block.competes else ()
        return {each["key"] for each in roles if each}

    @property
    def quota(self):
        return self.block.number, self.here

    def is_possible(self, phase):
        has_room = not self.block.limit or phase.world.fired[self.quota] < self.block.limit(phase, self.here)
        return has_room and self.need(phase) <= phase.world.stock["t", self.here]

    def need(self, phase):
        return self.block.need(phase, self.subject) if self.block.need else 0

    def rivals(self, other):
        share_objects = self.block.need and other.block.need and self.here == other.here
        return bool(self.taken & other.taken or share_objects or (self.block.limit and self.quota == other.quota))


def outcomes(world, phases, steps):
    """The chance of each summary after so many steps. In each, every environment first gets one more `t`."""
    worlds, paths = [(world.copy(), 1.0)], itertools.count(1)

    def after(worlds, way, blocks):
        merged = {}
        for before, chance in worlds:
            tape = []
            while tape is not None:
                if next(paths) > MAX_PATHS:
                    raise TooManyError
                result = way(phase := Phase(before, tape), blocks)
                entry = merged.setdefault(result.key(), [result, 0])
                entry[1] += chance * phase.chance
                tape = _next(tape, phase.widths)
        return list(merged.values())

    for step in range(world.step, world.step + steps):
        for each, _ in worlds:
            each.step, each.luck, each.fired = step, {}, Counter()
            each.stock.update({("t", here): count for (name, here), count in each.stock.items() if name == "spring"})
        for blocks in phases:
            if not blocks[0].in_turn:
                worlds = after(worlds, Phase.all_at_once, blocks)
                continue
            for each, _ in worlds:
                each.waiting = tuple(sorted(key for key in each.people if any(key[0] == b.subject for b in blocks)))
            if len(worlds) * 3 ** len(worlds[0][0].waiting) > MAX_PATHS:
                raise TooManyError
            while going_on := [entry for entry in worlds if entry[0].waiting]:
                worlds = [entry for entry in worlds if not entry[0].waiting] + after(going_on, Phase.one_turn, blocks)
    chances = Counter()
    for each, chance in worlds:
        chances[each.summary()] += chance
    return chances


def _next(tape, widths):
    tape = [*tape, *[0] * (len(widths) - len(tape))]
    while tape and tape[-1] + 1 == widths[len(tape) - 1]:
        tape.pop()
    return [*tape[:-1], tape[-1] + 1] if tape else None
