"""Random models of individuals, as text and as blocks for `naive_individuals`. Nothing here uses psystem."""

import math
import random
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from tests.support import crowd_pieces as pieces
from tests.support.crowd_pieces import Piece

_DRAWS = re.compile(r"lucky|pick|binomial|best\(k")
_BLANK = {"z": 0.0, "state": "u", "k": 0, "on": 0, "friend": None, "home": None}
_PARTNERS = {"P": "PPPHC", "H": "P", "E": "P", "A": "ACC", "C": "CA"}


@dataclass
class Effect:
    changes: list = field(default_factory=list)
    births: list = field(default_factory=list)
    removes: list = field(default_factory=list)
    makes: list = field(default_factory=list)


@dataclass(frozen=True)
class Rule:
    right: str
    effect: Callable
    at: str
    chance: Callable | None  # None for `else`


@dataclass
class Block:
    number: int
    subject: str | None
    in_turn: bool = False
    partner: str | None = None
    meets: bool = False
    is_linked: bool = False
    limit: Callable | None = None
    holds: Callable | None = None
    need: Callable | None = None
    priority: Callable | None = None
    every: int = 1
    reads_partner: bool = False
    rules: list = field(default_factory=list)
    lines: list = field(default_factory=list)

    @property
    def competes(self):
        return self.meets or self.need is not None


class Crowd:
    """The model of one seed. One without `is_random` leaves nothing to chance, and so may have many individuals."""

    def __init__(self, seed):
        self._random = chance = random.Random(seed)
        self.is_random, self.places, self._serial = chance.random() < 0.7, chance.choice([1, 2]), 0
        self._draws, self.labels = 3 if self.is_random else 0, []
        self.wraps, self._kinds = chance.random() < 0.4, "PPPPH" + chance.choice(["", "", "E", "E", "AAAACCC"])
        self.steps = chance.choice([1, 1, 1, 1, 2] if self.is_random else [1, 2])  # of a day
        self.phases = [self._phase() for _ in range(chance.randint(1, 3))]
        lines = [pieces.HEAD, pieces.NETWORK * ("E" in self._kinds), pieces.GRID * ("C" in self._kinds)]
        for at, phase in enumerate(self.phases):
            lines += [f"phase {at}" + " in turn" * phase[0].in_turn, *(line for block in phase for line in block.lines)]
        self.text = "\n".join(lines).format(
            places=self.places,
            steps=self.steps,
            real=chance.choice(["real", "real32"]),
            wrap="wrap" * self.wraps,
            sizes="wrap (wide, high)" * self.wraps,
        )

    def params(self):
        chance = self._random
        n = chance.randint(2, 5) if self.is_random else chance.choice([1, 7, 7, 12, 12, 20, 66])
        n = min(n, 4) if any(phase[0].in_turn for phase in self.phases) else n
        sizes = [(1, 2), (2, 1), (3, 1), (2, 2)] if self.is_random else [(1, 1), (2, 3), (3, 3), (5, 4), (8, 5)]
        given = {"n": n, "mix": chance.randint(1, 30), "tokens": chance.randint(0, 2)}
        given["wide"], given["high"] = chance.choice(sizes)
        return given | {
            "r": chance.choice([0, 0.5, 1, 1.5, 3] if n < 60 else [0, 0.25]),
            "norm": chance.choice([1, 2, math.inf]),
        }

    def _may_draw(self, chance):
        may = self._draws > 0 and self._random.random() < chance
        self._draws -= may
        return may

    def _one_of(self, options):
        plain = [each for each in options if not _DRAWS.search(each.text)]
        return self._random.choice(
            [each for each in options if each not in plain]
            if len(plain) < len(options) and self._may_draw(0.2)
            else plain
        )

    def _aggregate(self, asker, kind, options):
        """One of the `options`, of some set."""
        chance, asked = self._random, self._one_of(options)
        members = chance.choice(pieces.sets(asker, kind, has_links="E" in self._kinds))
        kept = pieces.RANKED if chance.random() < 0.15 else Piece("", lambda f, a, s: s)
        kept = chance.choice(pieces.SAMPLES) if self._may_draw(0.25) else kept
        return Piece(
            asked.text.replace("SET", members.text + kept.text),
            lambda f, a, b: asked.run(f, kept.run(f, a, members.run(f, a))),
        )

    def _partner_of(self, kind):
        return self._random.choice([each for each in _PARTNERS[kind] if each in self._kinds])

    def _phase(self):
        written, in_turn = set(), self.is_random and self._random.random() < 0.3
        return [self._block(set() if in_turn else written, in_turn) for _ in range(self._random.randint(1, 3))]

    def _block(self, written, in_turn):
        chance, self._serial = self._random, self._serial + 1
        if not in_turn and self._may_draw(0.1):
            return self._arrival()
        block = Block(self._serial, chance.choice(self._kinds), in_turn, every=chance.choice([1, 1, 1, 2]))
        own = [self._one_of(pieces.TESTS[block.subject]) for _ in range(chance.choice([0, 1, 1, 2]))]
        theirs, pair, relation, is_near = [], [], "", False
        if chance.random() < 0.5:
            block.partner, block.meets = self._partner_of(block.subject), self._may_draw(0.45)
            theirs = [self._one_of(pieces.TESTS[block.partner]) for _ in range(chance.choice([0, 1]))]
            pair = chance.sample(pieces.PAIR_TESTS, chance.choice([0, 0, 1]))
            relation, is_near = self._relation(block, theirs, pair)
        if chance.random() < 0.15:
            members = chance.choice(pieces.sets(block.subject, self._partner_of(block.subject), has_links=False))
            pair.append(Piece(f"count({members.text}) > 1", lambda f, a, b: len(members.run(f, a)) > 1))
        where = [each for each in pair if each.text]
        block.holds = lambda f, a, b: (
            all(each.run(f, a, b) for each in pair)
            and all(each.run(f, a) for each in own)
            and all(each.run(f, b) for each in theirs)
        )
        token, order = "", ""
        if self._may_draw(0.2):
            count = chance.choice([Piece("", lambda f, a: 1), Piece(" * (1 + k % 2)", lambda f, a: 1 + a["k"] % 2)])
            token, block.need = f", (t{count.text})_here", count.run
        limit = self._limit(block, 0.15)
        if (block.partner if in_turn else block.competes or block.limit) and chance.random() < 0.5:
            priority = chance.choice(pieces.PRIORITIES + [Piece("b.k", lambda f, a, b: b["k"])] * bool(block.partner))
            order, block.priority = f" highest {priority.text} first", priority.run
        block.reads_partner = bool(block.partner and (block.competes or order or self._may_draw(0.6)))
        for at, meaning in self._chances(block, is_near):
            block.rules.append(Rule(*self._right(block, written, is_near), at, meaning))
        for rule in block.rules:
            chance.shuffle(own)  # which leaves the left side the same
            left = f"{block.subject}({', '.join(each.text for each in own)}){relation}{token}"
            clauses = rule.at + f" every {block.every} steps" * (block.every > 1) + limit + order
            # A condition that always holds keeps two blocks with `@` from being one by accident.
            conditions = ", ".join([each.text for each in where] + [f"step < {100 + self._serial}"] * bool(rule.at))
            block.lines.append(
                f"{self._label()}: {left} -> {rule.right}{clauses}" + f" where {conditions}" * bool(conditions)
            )
        return block

    def _limit(self, block, chance):
        if not self._may_draw(chance):
            return ""
        limit = self._random.choice(pieces.LIMITS)
        block.limit = limit.run
        return f" at most {limit.text}"

    def _label(self):
        self.labels.append(f"r{len(self.labels)}")
        return self.labels[-1]

    def _relation(self, block, theirs, pair):
        """The text, and whether it has a `distance`. Adds its conditions to `pair`."""
        kinds = block.subject, block.partner
        forms = ["near", "near", "any", "any"] * (block.subject != "E") + ["shared"] * (kinds in pieces.LINKS)
        forms += ["named"] * (kinds in pieces.REFERENCES) + ["via"] * 6 * (kinds == ("P", "P") and "E" in self._kinds)
        form, word, tests = self._random.choice(forms), "meets" if block.meets else "with", [t.text for t in theirs]
        name, end = block.partner, ""
        if form == "near":
            return self._near(block, tests, pair), True
        if form == "named":
            name = pieces.REFERENCES[kinds]
            tie = Piece("", lambda f, a, b: a[name] == b["key"])
        elif form == "via":
            block.is_linked, least = True, self._random.choice([0, 1])
            tie, end = Piece("", lambda f, a, b: b["link"]["k"] >= least), f" via E({'k > 0' * least}) as e"
        else:
            tie = self._random.choice(pieces.GROUPS if form == "any" else pieces.LINKS[kinds])

        def holds(f, a, b):
            return a is not b and tie.run(f, a, b) and (form != "any" or a["here"] == b["here"])

        pair.insert(0, Piece("", holds))
        return f" {word} {name}({', '.join(filter(None, [tie.text, *tests]))}) as b{end}", False

    def _near(self, block, tests, pair):
        chance = self._random
        reach = chance.choice(
            [
                Piece("r", lambda f, a, b: f.radius),
                Piece("k / 2", lambda f, a, b: a["k"] / 2),
                Piece("b.k / 2", lambda f, a, b: b["k"] / 2),
            ]
        )
        has_point = (
            not block.meets and reach.text != "k / 2" and chance.random() < 0.2
        )  # which may find the subject itself
        pair.insert(
            0,
            Piece(
                "",
                lambda f, a, b: (
                    (has_point or a is not b) and a["here"] == b["here"] and f.distance(a, b) <= reach.run(f, a, b)
                ),
            ),
        )
        pair += chance.sample(pieces.DISTANCE_TESTS, chance.choice([0, 0, 1]))
        point = " at (x, y)" * has_point
        word = "meets" if block.meets else "near"
        return f" {word} {block.partner}({', '.join(tests)}) as b{point} within {reach.text}"

    def _chances(self, block, is_near):
        if not self._may_draw(0.5):
            return [("", lambda f, a, b: 1)]
        options = (
            pieces.CHANCES + pieces.OWN_CHANCES * bool(block.subject) + pieces.PAIR_CHANCES * 2 * block.reads_partner
        )
        options += [Piece("distance / 4", lambda f, a, b: f.distance(a, b) / 4)] * 2 * (is_near and block.reads_partner)
        options += (
            [Piece("e.k / 2", lambda f, a, b: b["link"]["k"] / 2)] * 4 * (block.is_linked and block.reads_partner)
        )
        first, form = self._random.choice(options), self._random.choice(["alone", "else", "halves"])
        if form == "halves":
            return [
                (f" @ ({first.text}) / {part}", lambda f, a, b, part=part: first.run(f, a, b) / part) for part in (2, 4)
            ]
        return [(f" @ {first.text}", first.run), *[(" @ else", None)] * (form == "else")]

    def _free(self, written, kind, names):
        """Mostly what no other block writes. Otherwise the engine must refuse the model, or know the two apart."""
        free = [name for name in names if (kind, name) not in written or self._random.random() < 0.15]
        chosen = self._random.sample(free, min(len(free), self._random.choice([1, 1, 2])))
        written.update((kind, name) for name in chosen)
        return chosen

    def _value(self, block, name, is_near):
        chance, kind = self._random, block.subject
        if block.reads_partner and pieces.TARGETS.get(name) == block.partner:
            return Piece("b", lambda f, a, b: b["key"])
        if block.reads_partner and name in pieces.PAIR_VALUES and chance.random() < 0.7:
            is_distance = is_near and name == "z"
            return Piece("distance", lambda f, a, b: f.distance(a, b)) if is_distance else pieces.PAIR_VALUES[name]
        if name in pieces.TARGETS and chance.random() < 0.6:
            return self._aggregate(kind, pieces.TARGETS[name], pieces.CHOICES)
        if name in pieces.AGGREGATES and chance.random() < 0.6:
            return self._aggregate(kind, self._partner_of(kind), pieces.AGGREGATES[name])
        return self._one_of(pieces.VALUES[kind][name])

    def _right(self, block, written, is_near):
        chance, kind = self._random, block.subject
        names = self._free(written, kind, [*pieces.VALUES[kind], "z", *["gone"] * (kind != "C")])
        values = {name: self._value(block, name, is_near) for name in names if "gone" not in names}
        assigned = ", ".join(f"{name} = {each.text}" for name, each in values.items())
        texts = [f"{kind}({assigned})"] * ("gone" not in names)
        other = chance.choice(["kept", "changed", *["gone"] * (block.partner != "C")]) if block.meets else None
        texts += {"kept": ["b"], "changed": ["b(k = (k + self.k + 1) % 3)"]}.get(other, [])
        number, makes = self._serial + len(block.rules) * 20, chance.random() < 0.2
        births = [self._children(number)] if kind == "P" and chance.random() < 0.2 else []
        if kind == block.partner == "P" and block.reads_partner and "E" in self._kinds and chance.random() < 0.3:
            link = {"tag": 900.0, "z": 0.0, "k": 1}
            births.append(
                Piece(
                    "new E(tag = 900, k = 1, source = self, target = b)",
                    lambda f, a, b: [("E", link | {"here": a["here"], "source": a["key"], "target": b["key"]})],
                )
            )
        texts += [each.text for each in births]
        texts += ["(t, c{{k}} * 2)_here" if number % 2 else "(c{{k}} * 2)_1"] * makes

        def effect(f, a, b, here):
            result = Effect(
                [(a, {name: each.run(f, a, b) for name, each in values.items()})], removes=[a] * ("gone" in names)
            )
            result.changes += [(b, {"k": (b["k"] + a["k"] + 1) % 3})] if other == "changed" else []
            result.removes += [b] * (other == "gone")
            result.births += [newborn for each in births for newborn in each.run(f, a, b)]
            if makes:
                result.makes += [("t", None, 1), (f"c[{a['k']}]", None, 2)] if number % 2 else [(f"c[{a['k']}]", 1, 2)]
            return result

        return ", ".join(texts), effect

    def _children(self, number):
        copies = self._random.choice([Piece("", lambda f, a: 1), *pieces.COPIES])
        draws = self._may_draw(0.3)

        def children(f, a, b):
            tag = (a["tag"] * 97 + number + f.step * 41) % 100003 + 100
            values = _BLANK | {"tag": tag, "here": a["here"], "x": a["y"], "y": a["x"] + 0.25}
            values |= {"friend": a["key"], "home": a["home"]}
            return [("P", values | {"on": f.choose([1, draws])}) for _ in range(copies.run(f, a))]

        text = f"new P(tag = (tag * 97 + {number} + step * 41) % 100003 + 100, x = y, y = x + 0.25, friend = self, "
        return Piece(
            f"{text}home = home{', on = chance(0.5)' * draws}){' * ' * bool(copies.text)}{copies.text}", children
        )

    def _arrival(self):
        need, copies, number = self._random.choice([0, 0, 1, 2]), self._random.choice([1, 2]), self._serial
        block = Block(number, None, need=(lambda f, a: need) if need else None)

        def effect(f, a, b, here):
            values = _BLANK | {"tag": 200_000.0 + number + 50 * f.step, "here": here, "x": 0.5, "y": 0.0}
            return Effect(births=[("P", values | {"on": f.choose([1, not need])}) for _ in range(copies)])

        for at, meaning in self._chances(block, False)[:1]:
            block.rules.append(Rule("", effect, at, meaning))
            left, drawn = (f"(t * {need})_here", "") if need else ("", ", on = bernoulli(0.5)")
            right = f"new P(tag = 200000 + {number} + 50 * step, x = 0.5{drawn})" + " * 2" * (copies == 2)
            clauses = f"{at}{self._limit(block, 0.3)} where step < {100 + number}"
            block.lines.append(f"{self._label()}: {left} -> {right}{clauses}")
        return block
