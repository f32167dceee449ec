"""The pieces of random models of individuals. Each is a text, beside its meaning for `naive_individuals`.

A meaning takes the phase `f`, the subject `a` and the partner `b`. The kinds are people P and their homes H, links E
between people, cells C and ants A on them. Nothing here uses psystem.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

HEAD = """
param n = 1
param mix = 1
param r = 1
param norm = 2
param tokens = 0
param wide = 1
param high = 1
day = {steps} steps
environments 1..{places}
object spring, t, c{{0..2}}
table odds[0..2] = 0.2, 0.5, 0.9
table local[1..2] = 1, 2
let level = local[here]
individual H {{ tag, z: real, x, y: {real}, k: 0..2 }}
individual P {{ tag, z: real, x, y: {real}, state: u | v | w, k: 0..2, on: flag, friend: P, home: H }}
position H (x, y) norm norm {sizes}
position P (x, y) norm norm {sizes}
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
NETWORK = """
individual E {{ tag, z: real, k: 0..2, source, target: P }}
link E (source, target)
initial E(tag = 500 + id, k = (id + mix) % 3, source = P[1 + id * mix % n],
          target = none if (id + mix) % 7 == 0 else P[1 + (id * id + 1) % n]) * (n + mix % 2) where here == 1
"""
GRID = """
grid C wide by high norm norm {wrap}
individual C {{ tag, z: real, k: 0..2 }}
individual A {{ tag, z: real, k: 0..2, at: C }}
position A on at
initial C(tag = -1000 - id, k = (x * x + y * mix + here) % 3)
initial A(tag = 1000 + id, k = (id + mix) % 3, at = C[id * mix % (wide + mix % 2), id % high]) * ceil(n / 2)
"""
ODDS, LOCAL = (0.2, 0.5, 0.9), {1: 1, 2: 2}


@dataclass(frozen=True)
class Piece:
    text: str
    run: Callable


def _via(f, who, name):
    return who[name] and f.get(who[name])


def _sharing(f, name, key):
    return [each for each in f.all("P") if key and each[name] == key]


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
_ANY = [Piece("k > 0", lambda f, p: p["k"] > 0), Piece("k != 1", lambda f, p: p["k"] != 1)]
TESTS["E"] = [*_ANY, Piece("source != none and source.on", lambda f, e: e["source"] and _via(f, e, "source")["on"])]
TESTS["A"] = [*_ANY, Piece("at != none and at.k > 0", lambda f, p: p["at"] and _via(f, p, "at")["k"] > 0)]
TESTS["C"] = [
    *_ANY,
    Piece("x > 0", lambda f, c: c["x"] > 0),
    Piece("count(C(k = 1) within 1) in 1..2", lambda f, c: 1 <= sum(o["k"] == 1 for o in f.near(c, "C", 1)) <= 2),
]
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
    ("A", "A"): [Piece("at = self.at", lambda f, a, b: a["at"] and a["at"] == b["at"])],
    ("C", "A"): [Piece("at = self", lambda f, a, b: b["at"] == a["key"])],
}
REFERENCES = {("P", "P"): "friend", ("P", "H"): "home", ("A", "C"): "at", ("E", "P"): "target"}
GROUPS = [
    Piece("", lambda f, a, b: True),
    Piece("", lambda f, a, b: True),
    Piece("k = self.k", lambda f, a, b: a["k"] == b["k"]),
    Piece("k = (self.k + 1) % 3", lambda f, a, b: (a["k"] + 1) % 3 == b["k"]),
    Piece("y = self.y, k = self.k", lambda f, a, b: (a["y"], a["k"]) == (b["y"], b["k"])),
]
LIMITS = [Piece("1", lambda f, here: 1), Piece("2", lambda f, here: 2), Piece("level - 1", lambda f, here: here - 1)]
COPIES = [Piece("2", lambda f, a: 2), Piece("k", lambda f, a: a["k"])]
CHANCES = [
    Piece("0.3", lambda f, a, b: 0.3),
    Piece("0.04", lambda f, a, b: 0.04),
    Piece("0.009", lambda f, a, b: 0.009),
    Piece("1", lambda f, a, b: 1),
    Piece("0", lambda f, a, b: 0),
]
OWN_CHANCES = [
    Piece("odds[k] / 10", lambda f, a, b: ODDS[a["k"]] / 10),
    Piece("odds[k]", lambda f, a, b: ODDS[a["k"]]),
    Piece("level / 4", lambda f, a, b: a["here"] / 4),
]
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
            Piece("pick(odds[j] for j in 0..2)", lambda f, a, b: f.choose(ODDS)),
            Piece("binomial(2, 0.3)", lambda f, a, b: f.choose([0.49, 0.42, 0.09])),
        ],
        "z": [
            Piece("sum(offset(x) for P() within r)", lambda f, a, b: sum(f.offset(a, p, 0) for p in f.near(a, "P"))),
            Piece(
                "distance(home) + offset(home.y) if home != none else 0",
                lambda f, a, b: f.distance(a, h) + f.offset(a, h, 1) if (h := _via(f, a, "home")) else 0,
            ),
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
                lambda f, a, b: f.pick(s := _sharing(f, "home", a["home"]), [1] * len(s)),
            ),
            Piece("pick(k for P() within r)", lambda f, a, b: f.pick(s := f.near(a, "P"), [p["k"] for p in s])),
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
_PLAIN = {
    "k": [Piece("(k + step) % 3", lambda f, a, b: (a["k"] + f.step) % 3)],
    "z": [Piece("z / 2 + k", lambda f, a, b: a["z"] / 2 + a["k"])],
}
VALUES["C"] = _PLAIN | {
    "z": [
        *_PLAIN["z"],
        Piece(
            "sum(C[x + i, y].k for i in -1..1 where C[x + i, y] != none)",
            lambda f, a, b: sum(f.get(key)["k"] for i in (-1, 0, 1) if (key := f.cell(a, a["x"] + i, a["y"]))),
        ),
    ]
}
VALUES["E"] = _PLAIN | {"source": [Piece("target", lambda f, a, b: a["target"])]}
VALUES["A"] = _PLAIN | {
    "at": [
        Piece("C[x + 1, y - k / 2]", lambda f, a, b: f.cell(a, a["x"] + 1, a["y"] - a["k"] / 2)),
        Piece("C[k - 0.5, step - 1]", lambda f, a, b: f.cell(a, a["k"] - 0.5, f.step - 1)),
    ]
}
TARGETS = {"friend": "P", "home": "H", "at": "C", "source": "P", "target": "P"}
PAIR_VALUES = {"k": Piece("b.k", lambda f, a, b: b["k"]), "z": Piece("b.z + b.tag", lambda f, a, b: b["z"] + b["tag"])}


def _others(a, members):
    return [each for each in members if each is not a]


def _common_sets(kind):
    return [
        Piece(f"{kind}()", lambda f, a: f.beside(a, kind)),
        Piece(f"{kind}(k > 0)", lambda f, a: [o for o in f.beside(a, kind) if o["k"] > 0]),
        Piece(f"{kind}(k = self.k)", lambda f, a: [o for o in f.beside(a, kind) if o["k"] == a["k"]]),
        Piece(f"{kind}() as o where o.k > self.k", lambda f, a: [o for o in f.beside(a, kind) if o["k"] > a["k"]]),
    ]


def _spatial_sets(kind):
    return [
        Piece(f"{kind}() within r", lambda f, a: f.near(a, kind)),
        Piece(f"{kind}(k != 1) within 1", lambda f, a: [o for o in f.near(a, kind, 1) if o["k"] != 1]),
        Piece(f"{kind}() within k of (x, y)", lambda f, a: f.near(a, kind, a["k"], itself=True)),
    ]


def sets(asker, kind, *, has_links):
    """Of `kind`. A meaning takes the phase and the one who asks."""
    found = _common_sets(kind) + _spatial_sets(kind) * (asker != "E")
    if asker == kind:
        found += [
            Piece(f"other {kind}()", lambda f, a: _others(a, f.beside(a, kind))),
            Piece(f"other {kind}(k = self.k)", lambda f, a: _others(a, _common_sets(kind)[2].run(f, a))),
        ]
    found += [
        Piece(f"{kind}({link.text}) as b", lambda f, a, link=link: [b for b in f.all(kind) if link.run(f, a, b)])
        for link in LINKS.get((asker, kind), [])[:2]
    ]
    if (asker, kind) == ("H", "P"):
        found.append(
            Piece(
                "P(home = self, friend != none, friend.on)",
                lambda f, a: [p for p in _sharing(f, "home", a["key"]) if p["friend"] and _via(f, p, "friend")["on"]],
            )
        )
    if asker == kind == "P":
        found += [
            Piece("P(state = self.state)", lambda f, a: [p for p in f.beside(a, "P") if p["state"] == a["state"]]),
            Piece("P(home = none)", lambda f, a: [p for p in f.beside(a, "P") if not p["home"]]),
            Piece(
                "other P(on, home = self.home)",
                lambda f, a: [p for p in _others(a, _sharing(f, "home", a["home"])) if p["on"]],
            ),
        ]
        found += [
            Piece("P() via E", lambda f, a: f.linked(a)),
            Piece("P(on) via E", lambda f, a: [p for p in f.linked(a) if p["on"]]),
            Piece("P() via E(k > 0)", lambda f, a: [p for p in f.linked(a) if p["link"]["k"] > 0]),
            Piece("P() via E as e where e.k != k", lambda f, a: [p for p in f.linked(a) if p["link"]["k"] != p["k"]]),
        ] * (4 * has_links)
    return found


# What may follow a set. A meaning takes the phase, the one who asks and the members.
RANKED = Piece(" at most 2 highest tag first", lambda f, a, s: f.at_most(s, 2, [o["tag"] for o in s]))
SAMPLES = [
    Piece(" at most 2", lambda f, a, s: f.at_most(s, 2, [0] * len(s))),
    Piece(" at most k", lambda f, a, s: f.at_most(s, a["k"], [0] * len(s))),
    Piece(" at most 1 + k % 2 highest k first", lambda f, a, s: f.at_most(s, 1 + a["k"] % 2, [o["k"] for o in s])),
]
# What is asked of a set, which stands for SET. A meaning takes the phase and the members.
AGGREGATES = {
    "k": [
        Piece("count(SET) % 3", lambda f, s: len(s) % 3),
        Piece("sum(k for SET) % 3", lambda f, s: sum(o["k"] for o in s) % 3),
    ],
    "z": [
        Piece("count(SET)", lambda f, s: len(s)),
        Piece("sum(z + tag for SET)", lambda f, s: sum(o["z"] + o["tag"] for o in s)),
        Piece("min(9, min(tag for SET))", lambda f, s: min([9, *(o["tag"] for o in s)])),
        Piece("mean(tag for SET) if count(SET) > 0 else 0", lambda f, s: sum(o["tag"] for o in s) / len(s) if s else 0),
    ],
}
CHOICES = [
    Piece("best(tag for SET)", lambda f, s: f.best(s, [o["tag"] for o in s])),
    Piece("best(k for SET)", lambda f, s: f.best(s, [o["k"] for o in s])),
    Piece("pick(SET)", lambda f, s: f.pick(s, [1] * len(s))),
    Piece("pick(k for SET)", lambda f, s: f.pick(s, [o["k"] for o in s])),
]
