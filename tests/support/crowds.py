"""Random models of individuals. Each piece is a text, beside its meaning for `naive_individuals`.

A meaning takes the phase `f`, the subject `a` and the partner `b`. Nothing here uses psystem.
"""

import math
import random
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

HEAD = """
param n = 1
param mix = 1
param r = 1
param norm = 2
param tokens = 0
environments 1..{places}
object spring, t, c{{0..2}}
table odds[0..2] = 0.2, 0.5, 0.9
table local[1..2] = 1, 2
let level = local[here]
individual H {{ tag, z: real, x, y: {real}, k: 0..2 }}
individual P {{ tag, z: real, x, y: {real}, state: u | v | w, k: 0..2, on: flag, friend: P, home: H }}
position H (x, y) norm norm
position P (x, y) norm norm
let P.lucky = chance(0.5)
let P.crowd = count(P() within r)
let H.guests = count(P() within r)
let H.south = here == 2
initial (spring, t * tokens)_here
initial H(tag = -id, x = id * mix % 3 / 2, y = id % 2 / 2, k = (id + mix) % 3, z = id / 10) * ceil(n / 3)
initial P(tag = id, state = u if id * mix % 5 < 2 else v if id * mix % 5 < 4 else w,
          k = (id * id + mix) % 3, on = (id + mix) % 3 > 0, z = (id + mix) % 3 / 10,
          x = id * mix % 7 / 4, y = (id * id + mix) % 5 / 4, here = 1 + (id * mix % 4 == 1) * ({places} - 1),
          home = none if (id + mix) % 5 == 0 else H[1 + id * mix % (ceil(n / 3) * {places})]) * n where here == 1
place n at random P() -> P(friend = none if (id * mix) % 6 == 0 else P[1 + (id * mix + mix) % n])
fill: (spring -> spring, t)_here
observe spring, t
observe c[j in 0..2] = c{{j}}
"""
ODDS, LOCAL = (0.2, 0.5, 0.9), {1: 1, 2: 2}


@dataclass(frozen=True)
class Piece:
    text: str
    run: Callable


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
    subject: str | None
    partner: str | None = None
    meets: bool = False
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


def _via(f, who, name):
    return who[name] and f.get(who[name])


def _sharing(f, name, key):
    return [each for each in f.all("P") if key and each[name] == key]


def _pick(f, site, a, others, weights):
    return others[f.draw((site, a["key"]), weights)]["key"] if any(weights) else None


# Conditions on the individual in whose brackets they stand.
TESTS = {
    "P": [
        Piece("state = u", lambda f, p: p["state"] == "u"),
        Piece("state != u", lambda f, p: p["state"] != "u"),
        Piece("state = v | w", lambda f, p: p["state"] in "vw"),
        Piece("on", lambda f, p: p["on"]),
        Piece("not on", lambda f, p: not p["on"]),
        Piece("k > 0", lambda f, p: p["k"] > 0),
        Piece("k = 0", lambda f, p: p["k"] == 0),
        Piece("k = step % 3", lambda f, p: p["k"] == f.step % 3),
        Piece("not on or x < y", lambda f, p: not p["on"] or p["x"] < p["y"]),
        Piece("k == 1 or state == w and on", lambda f, p: p["k"] == 1 or (p["state"] == "w" and p["on"])),
        Piece("friend != none and friend.k >= k", lambda f, p: p["friend"] and _via(f, p, "friend")["k"] >= p["k"]),
        Piece("home != none and home.south", lambda f, p: p["home"] and _via(f, p, "home")["here"] == 2),
        Piece("home != none and home.guests > 1", lambda f, p: p["home"] and len(f.near(_via(f, p, "home"), "P")) > 1),
        Piece("here == 1", lambda f, p: p["here"] == 1),
        Piece("local[here] > k", lambda f, p: LOCAL[p["here"]] > p["k"]),
        Piece("crowd > 0", lambda f, p: len(f.near(p, "P")) > 0),
        Piece("floor(x * 4) in 1..4", lambda f, p: 1 <= math.floor(p["x"] * 4) <= 4),
        Piece("lucky", lambda f, p: f.lucky(p)),
        Piece("not lucky", lambda f, p: not f.lucky(p)),
    ],
    "H": [
        Piece("k > 0", lambda f, h: h["k"] > 0),
        Piece("k = 0", lambda f, h: h["k"] == 0),
        Piece("not south", lambda f, h: h["here"] != 2),
        Piece("here == 1", lambda f, h: h["here"] == 1),
        Piece("guests > 0", lambda f, h: len(f.near(h, "P")) > 0),
    ],
}
PAIR_TESTS = [
    Piece("b.k >= k", lambda f, a, b: b["k"] >= a["k"]),
    Piece("b.k != k", lambda f, a, b: b["k"] != a["k"]),
    Piece("b.here == here", lambda f, a, b: b["here"] == a["here"]),
    Piece("level == 1", lambda f, a, b: a["here"] == 1),
    Piece("here == 2 or b.k > 0", lambda f, a, b: a["here"] == 2 or b["k"] > 0),
]
DISTANCE_TESTS = [
    Piece("distance < 0.5", lambda f, a, b: f.distance(a, b) < 0.5),
    Piece("distance >= 0.5", lambda f, a, b: f.distance(a, b) >= 0.5),
]
LINKS = {
    ("P", "P"): [
        Piece("friend = self", lambda f, a, b: b["friend"] == a["key"]),
        Piece("home = self.home", lambda f, a, b: a["home"] and a["home"] == b["home"]),
        Piece(
            "home = self.home, friend = self.friend",
            lambda f, a, b: a["home"] and a["friend"] and (a["home"], a["friend"]) == (b["home"], b["friend"]),
        ),
        Piece("self.friend == b", lambda f, a, b: a["friend"] == b["key"]),
    ],
    ("P", "H"): [Piece("self.home == b", lambda f, a, b: a["home"] == b["key"])],
    ("H", "P"): [Piece("home = self", lambda f, a, b: b["home"] == a["key"])],
}
CHANCES = [
    Piece("0.3", lambda f, a, b: 0.3),
    Piece("0.04", lambda f, a, b: 0.04),
    Piece("1", lambda f, a, b: 1),
    Piece("0", lambda f, a, b: 0),
]
OWN_CHANCES = [Piece("odds[k]", lambda f, a, b: ODDS[a["k"]]), Piece("level / 4", lambda f, a, b: a["here"] / 4)]
PAIR_CHANCES = [Piece("odds[b.k]", lambda f, a, b: ODDS[b["k"]]), Piece("b.k == 1", lambda f, a, b: int(b["k"] == 1))]
PRIORITIES = [
    Piece("k", lambda f, a, b: a["k"]),
    Piece("-tag", lambda f, a, b: -a["tag"]),
    Piece("-1 - k", lambda f, a, b: -1 - a["k"]),
]

# New values for the subject, by attribute.
VALUES = {
    "P": {
        "state": [
            Piece("v if state == u else w", lambda f, a, b: "v" if a["state"] == "u" else "w"),
            Piece("u", lambda f, a, b: "u"),
            Piece("u if lucky else v", lambda f, a, b: "u" if f.lucky(a) else "v"),
        ],
        "on": [Piece("not on", lambda f, a, b: 1 - a["on"]), Piece("lucky", lambda f, a, b: f.lucky(a))],
        "k": [
            Piece("(k + step) % 3", lambda f, a, b: (a["k"] + f.step) % 3),
            Piece("crowd % 3", lambda f, a, b: len(f.near(a, "P")) % 3),
            Piece(
                "count(P(on) within r of (x, y)) % 3",
                lambda f, a, b: sum(p["on"] for p in f.near(a, "P", itself=True)) % 3,
            ),
            Piece("count(P(friend = self)) % 3", lambda f, a, b: len(_sharing(f, "friend", a["key"])) % 3),
            Piece(
                "count(P(home = self.home, here == 1)) % 3",
                lambda f, a, b: sum(p["here"] == 1 for p in _sharing(f, "home", a["home"])) % 3,
            ),
            Piece(
                "count(P(home = self.home, here = here)) % 3",
                lambda f, a, b: sum(p["here"] == a["here"] for p in _sharing(f, "home", a["home"])) % 3,
            ),
            Piece("pick(odds[j] for j in 0..2)", lambda f, a, b: f.draw(("k", a["key"]), ODDS)),
        ],
        "z": [
            Piece("z + 0.1 * k", lambda f, a, b: a["z"] + 0.1 * a["k"]),
            Piece("0.3 * (step % 2)", lambda f, a, b: 0.3 * (f.step % 2)),
            Piece("floor(0.29 * 100 * k) + level", lambda f, a, b: 29.0 * a["k"] + a["here"]),
            Piece(
                "sum(z for P(home = self.home))", lambda f, a, b: sum(p["z"] for p in _sharing(f, "home", a["home"]))
            ),
            Piece(
                "sum(z + distance for P() within r)",
                lambda f, a, b: sum(p["z"] + f.distance(a, p) for p in f.near(a, "P")),
            ),
            Piece(
                "max(0, max(z for P(k > 0) within r))",
                lambda f, a, b: max([0, *(p["z"] for p in f.near(a, "P") if p["k"])]),
            ),
            Piece(
                "mean(z for P() within r of (x, y))",
                lambda f, a, b: float(np.mean([p["z"] for p in f.near(a, "P", itself=True)])),
            ),
        ],
        "x": [
            Piece("(x + 0.75) % 2", lambda f, a, b: (a["x"] + 0.75) % 2),
            Piece("y + k / 4", lambda f, a, b: a["y"] + a["k"] / 4),
        ],
        "here": [
            Piece(
                "here % {places} + 1",
                lambda f, a, b: a["here"] % sum(name == "spring" for name, _ in f.world.stock) + 1,
            )
        ],
        "friend": [
            Piece("nearest(P() within r)", lambda f, a, b: f.nearest(a, f.near(a, "P"))),
            Piece(
                "none if k == 0 else self if on else friend",
                lambda f, a, b: (a["k"] and (a["key"] if a["on"] else a["friend"])) or None,
            ),
            Piece(
                "pick(P(home = self.home))",
                lambda f, a, b: _pick(f, 1, a, s := _sharing(f, "home", a["home"]), [1] * len(s)),
            ),
            Piece("pick(k for P() within r)", lambda f, a, b: _pick(f, 2, a, s := f.near(a, "P"), [p["k"] for p in s])),
        ],
        "home": [
            Piece("nearest(H() within r)", lambda f, a, b: f.nearest(a, f.near(a, "H"))),
            Piece("friend.home if friend != none else home", lambda f, a, b: (_via(f, a, "friend") or a)["home"]),
        ],
    },
    "H": {
        "z": [
            Piece("sum(z for P(home = self))", lambda f, a, b: sum(p["z"] for p in _sharing(f, "home", a["key"]))),
            Piece(
                "sum(k for P(on, home = self))",
                lambda f, a, b: sum(p["k"] * p["on"] for p in _sharing(f, "home", a["key"])),
            ),
            Piece("z / 2 + 1", lambda f, a, b: a["z"] / 2 + 1),
        ],
        "k": [Piece("count(P(home = self)) % 3", lambda f, a, b: len(_sharing(f, "home", a["key"])) % 3)],
    },
}
PAIR_VALUES = {"k": Piece("b.k", lambda f, a, b: b["k"]), "z": Piece("b.z + b.tag", lambda f, a, b: b["z"] + b["tag"])}
DRAWS = re.compile(r"lucky|pick")
_BLANK = {"z": 0.0, "state": "u", "k": 0, "on": 0, "friend": None, "home": None}


class Crowd:
    """The model of one seed. One without `is_random` leaves nothing to chance, and so may have many individuals."""

    def __init__(self, seed):
        self._random = chance = random.Random(seed)
        self.is_random, self.places, self._serial = chance.random() < 0.7, chance.choice([1, 2]), 0
        self._draws, self.labels = 3 if self.is_random else 0, []
        self.phases = [self._phase() for _ in range(chance.randint(1, 3))]
        lines = [
            f"phase {at}\n" + "\n".join(line for block in phase for line in block.lines)
            for at, phase in enumerate(self.phases)
        ]
        self.text = (HEAD + "\n".join(lines)).format(places=self.places, real=chance.choice(["real", "real32"]))

    def params(self):
        chance = self._random
        n = chance.randint(2, 5) if self.is_random else chance.choice([1, 7, 7, 12, 12, 20, 66])
        given = {"n": n, "mix": chance.randint(1, 30), "tokens": chance.randint(0, 2)}
        return given | {
            "r": chance.choice([0, 0.5, 1, 3] if n < 60 else [0, 0.25]),
            "norm": chance.choice([1, 2, math.inf]),
        }

    def _may_draw(self, chance):
        may = self._draws > 0 and self._random.random() < chance
        self._draws -= may
        return may

    def _one_of(self, pieces):
        plain = [each for each in pieces if not DRAWS.search(each.text)]
        return self._random.choice(
            [each for each in pieces if each not in plain]
            if len(plain) < len(pieces) and self._may_draw(0.2)
            else plain
        )

    def _phase(self):
        written = set()
        return [self._block(written) for _ in range(self._random.randint(1, 3))]

    def _block(self, written):
        chance, self._serial = self._random, self._serial + 1
        if self._may_draw(0.06):
            return self._arrival()
        block = Block(chance.choice("PPPPH"), every=chance.choice([1, 1, 1, 2]))
        own = [self._one_of(TESTS[block.subject]) for _ in range(chance.choice([0, 1, 1, 2]))]
        theirs, pair, relation, is_near = [], [], "", False
        if chance.random() < 0.45:
            block.partner, block.meets = chance.choice("PPH" if block.subject == "P" else "P"), self._may_draw(0.35)
            theirs = [self._one_of(TESTS[block.partner]) for _ in range(chance.choice([0, 1]))]
            pair = chance.sample(PAIR_TESTS, chance.choice([0, 0, 1]))
            relation, is_near = self._relation(block, theirs, pair)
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
        if block.competes and chance.random() < 0.5:
            priority = chance.choice(PRIORITIES + [Piece("b.k", lambda f, a, b: b["k"])] * bool(block.partner))
            order, block.priority = f" highest {priority.text} first", priority.run
        block.reads_partner = bool(block.partner and (block.competes or self._may_draw(0.6)))
        for at, meaning in self._chances(block, is_near):
            block.rules.append(Rule(*self._right(block, written, is_near), at, meaning))
        for rule in block.rules:
            chance.shuffle(own)  # which leaves the left side the same
            left = f"{block.subject}({', '.join(each.text for each in own)}){relation}{token}"
            clauses = rule.at + f" every {block.every} steps" * (block.every > 1) + order
            # A condition that always holds keeps two blocks with `@` from being one by accident.
            conditions = ", ".join([each.text for each in where] + [f"step < {100 + self._serial}"] * bool(rule.at))
            block.lines.append(
                f"{self._label()}: {left} -> {rule.right}{clauses}" + f" where {conditions}" * bool(conditions)
            )
        return block

    def _label(self):
        self.labels.append(f"r{len(self.labels)}")
        return self.labels[-1]

    def _relation(self, block, theirs, pair):
        chance, tests = self._random, [each.text for each in theirs]
        if chance.random() < 0.4:
            link = chance.choice(LINKS[block.subject, block.partner])
            pair.insert(0, Piece("", lambda f, a, b: a is not b and link.run(f, a, b)))
            return (
                f" {'meets' if block.meets else 'with'} {block.partner}({', '.join([link.text, *tests])}) as b",
                False,
            )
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
        pair += chance.sample(DISTANCE_TESTS, chance.choice([0, 0, 1]))
        point = " at (x, y)" * has_point
        word = "meets" if block.meets else "near"
        return f" {word} {block.partner}({', '.join(tests)}) as b{point} within {reach.text}", True

    def _chances(self, block, is_near):
        if not self._may_draw(0.5):
            return [("", lambda f, a, b: 1)]
        pieces = CHANCES + OWN_CHANCES * bool(block.subject) + PAIR_CHANCES * 2 * block.reads_partner
        pieces += [Piece("distance / 4", lambda f, a, b: f.distance(a, b) / 4)] * 2 * (is_near and block.reads_partner)
        first, form = self._random.choice(pieces), self._random.choice(["alone", "else", "halves"])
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

    def _right(self, block, written, is_near):
        chance, kind, values = self._random, block.subject, {}
        names = self._free(written, kind, [*VALUES[kind], "z", "gone"])
        for name in (name for name in names if "gone" not in names):
            values[name] = self._one_of(VALUES[kind][name])
            if block.reads_partner and name in PAIR_VALUES and chance.random() < 0.7:
                values[name] = (
                    Piece("distance", lambda f, a, b: f.distance(a, b))
                    if is_near and name == "z"
                    else PAIR_VALUES[name]
                )
            if block.reads_partner and (kind, block.partner, name) == ("P", "P", "friend"):
                values[name] = Piece("b", lambda f, a, b: b["key"])
        texts = [f"{kind}({', '.join(f'{name} = {each.text}' for name, each in values.items())})"] * (
            "gone" not in names
        )
        other = chance.choice(["kept", "changed", "gone"]) if block.meets else None
        texts += {"kept": ["b"], "changed": ["b(k = (k + self.k + 1) % 3)"]}.get(other, [])
        number, breeds, makes = (
            self._serial + len(block.rules) * 20,
            kind == "P" and chance.random() < 0.2,
            chance.random() < 0.2,
        )
        texts += [
            f"new P(tag = (tag * 97 + {number} + step * 41) % 100003 + 100, "
            "x = y, y = x + 0.25, friend = self, home = home)"
        ] * breeds
        texts += ["(t, c{{k}} * 2)_here" if number % 2 else "(c{{k}} * 2)_1"] * makes

        def effect(f, a, b, here):
            result = Effect(
                [(a, {name: each.run(f, a, b) for name, each in values.items()})], removes=[a] * ("gone" in names)
            )
            result.changes += [(b, {"k": (b["k"] + a["k"] + 1) % 3})] if other == "changed" else []
            result.removes += [b] * (other == "gone")
            if breeds:
                tag = (a["tag"] * 97 + number + f.step * 41) % 100003 + 100
                result.births.append(
                    _BLANK
                    | {"tag": tag, "here": here, "x": a["y"], "y": a["x"] + 0.25, "friend": a["key"], "home": a["home"]}
                )
            if makes:
                result.makes += [("t", None, 1), (f"c[{a['k']}]", None, 2)] if number % 2 else [(f"c[{a['k']}]", 1, 2)]
            return result

        return ", ".join(texts), effect

    def _arrival(self):
        need, number = self._random.choice([1, 2]), self._serial
        block = Block(None, need=lambda f, a: need)

        def effect(f, a, b, here):
            return Effect(births=[_BLANK | {"tag": 200_000.0 + number + 50 * f.step, "here": here, "x": 0.5, "y": 0.0}])

        for at, meaning in self._chances(block, False)[:1]:
            block.rules.append(Rule("", effect, at, meaning))
            right = f"new P(tag = 200000 + {number} + 50 * step, x = 0.5)"
            block.lines.append(f"{self._label()}: (t * {need})_here -> {right}{at} where step < {100 + number}")
        return block
