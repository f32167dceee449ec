"""Random formulas and conditions, each as a rule file spells it and as Python does. Nothing here uses psystem."""

import math
import random
from dataclasses import dataclass

SIZE, PLACES = 7, 3
DECLARATIONS = f"""
index k = 1..{SIZE}
index place = 1..{PLACES}
environments place
day = 1 step
param p = 0.25
param wave = 1 then 3 from day 2 then 0 from day 4
table dense[k] = 3, 1, 4, 1, 5, 2, 6
table link[k, k as "to"] from "link.csv" default 0
table back[k, k as "to"] from "back.csv" default 0
table usual[k, k as "to"] from "usual.csv" default 1
let both[i in k, j in k] = link[i, j] + 2 * back[j, i]
"""


@dataclass(frozen=True)
class Text:
    pdp: str
    python: str


def text(form, *parts, python=None):
    """A part is a `Text`, or a word that is the same in both."""
    parts = [part if isinstance(part, Text) else Text(part, part) for part in parts]
    return Text(
        form.format(*(part.pdp for part in parts)),
        (python or form.replace("^", "**")).format(*(part.python for part in parts)),
    )


class Table(dict):
    def __init__(self, cells, default):
        super().__init__(cells)
        self.default = default

    def __missing__(self, _):
        return self.default


class Formulas:
    """They read the `DECLARATIONS`, and the observables `x[k]` and `n`."""

    def __init__(self, seed):
        self._random, self._names = random.Random(seed), (f"v{number}" for number in range(10**6))
        members = range(1, SIZE + 1)
        cells = [(i, j) for i in members for j in members]
        self.tables = {
            name: Table({cell: self._random.choice([0, 0.5, 2, 3]) for cell in self._random.sample(cells, 8)}, default)
            for name, default in (("link", 0), ("back", 0), ("usual", 1))
        }
        both = {(i, j): self.tables["link"][i, j] + 2 * self.tables["back"][j, i] for i, j in cells}
        self.constants = self.tables | {"both": both, "dense": dict(zip(members, [3, 1, 4, 1, 5, 2, 6], strict=True))}
        self.constants |= {"k": members, "place": range(1, PLACES + 1), "exp": math.exp, "sqrt": math.sqrt}

    def files(self):
        for name, table in self.tables.items():
            yield f"{name}.csv", f"k,to,{name}\n" + "".join(f"{i},{j},{value}\n" for (i, j), value in table.items())

    def _one_of(self, *makers):
        return self._random.choice(makers)()

    def _spelt(self, forms, variables):
        return text(self._random.choice(forms), *(self._random.choice(variables) for _ in range(2)))

    def weight(self, variables):
        tables = ["link[{0}, {1}]", "back[{1}, {0}]", "usual[{0}, {1}]", "both[{0}, {1}]"]
        forms = ["dense[{0}]", "{0}", "p", "wave", "here", "0.5", "day", "link[{0}, {1}] ^ (p - 0.25)"]
        forms += [
            "back[{0}, {1}] ^ p",
            "(link[{0}, {1}] + ({0} == {1}) * p)",
            "(0.9 if {0} == {1} else back[{0}, {1}])",
        ]
        forms += ["(p if abs({0} - {1}) <= 1 else 0)", "(link[{0}, {1} + 1] if {1} < 7 else 0)", "sqrt(both[{0}, {1}])"]
        forms += ["(0 if {0} > 6 - p else link[{0} + 1, {1}])", "(link[{0} - 1, {1}] if {0} > 1 + wave else 0)"]
        return self._spelt([*tables, *tables, *forms], variables)

    def count(self, variables):
        one = self._random.choice(variables)
        return self._one_of(
            lambda: text("x[{}]", one, python="x(day, here, {})"),
            lambda: text("x[{}]", one, python="x(day, here, {})"),
            lambda: text("n", python="n(day, here)"),
            lambda: text("earlier(x[{}], 2)", one, python="x(max(0, day - 2), here, {})"),
            lambda: text("at_start(n)", python="n(0, here)"),
        )

    def fixed_condition(self, variables, depth=1):
        """It is the same at all times. The last variable is in most."""
        last, other = variables[-1], self._random.choice(variables[:-1] or variables)
        forms = ["{0} == {1}", "{0} < {1}", "{1} >= {0} + 2", "abs({0} - {1}) <= 1", "{0} != {1}", "dense[{0}] == {1}"]
        forms += ["({0} + {1}) % 3 == 0", "{1} - 1 < {0} <= {1} + 1", "{0} + here == 2 * {1}", "-{0} > 1 - {1}"]
        forms += ["link[{1}, {0}] > 0", "back[{0}, {1}] != 0", "usual[{1}, {0}] != 1", "usual[{1}, {0}] > 0"]
        forms += ["both[{1}, {0}] > 1", "link[{1}, {0}] > p", "link[{1}, {0}] == 0", "link[{1}, dense[{0}]] > 0"]
        forms += ["link[{1}, {0}] * dense[{0}] > 1", "link[{0}, {1}] + back[{0}, {1}] > 0", "{0} * 0.1 <= {1} * 0.05"]
        forms += [
            "abs({0} - {1}) + abs(dense[{0}] - dense[{1}]) <= 2",
            "({1} - {0}) % 7 == 1",
            "({0} + 2 - {1}) % 5 == 0",
        ]
        forms += ["sqrt(({0} - {1}) ^ 2 + (dense[{1}] - dense[{0}]) ^ 2) <= 1 + p", "({0} * 0.5 + {1}) % 6 == 1.5"]
        forms += ["max(abs({0} - {1}), abs(dense[{0}] - here)) == 1", "abs({0} - {1}) + (dense[{0}] - {1}) < -2"]
        if depth and self._random.random() < 0.35:
            form = self._random.choice(["({} and {})", "({} or {})", "({} and not {})"])
            return text(form, *(self.fixed_condition(variables, depth - 1) for _ in range(2)))
        return text(f"({self._random.choice(forms)})", last, other)

    def condition(self, variables):
        return self._one_of(
            lambda: self.fixed_condition(variables),
            lambda: self.fixed_condition(variables),
            lambda: text("({} % 2 == 0)", self.count(variables)),
            lambda: text("(wave > 1 or {})", self.fixed_condition(variables)),
        )

    def product(self, variables, depth):
        factors = [self.weight, self.weight, self.count, self.count, self.fixed_condition]
        factors += [lambda variables: self.formula(variables, depth - 1)] * (depth > 0)
        product = self._random.choice(factors)(variables[-2:])
        for _ in range(self._random.randint(1, 3)):
            form = self._random.choice(["{} * {}", "{} * {}", "{} / (1 + abs({}))"])
            product = text(
                form, product, self._random.choice(factors)(self._random.choice([variables, variables[-2:]]))
            )
        return text("({})", product)

    def fold(self, variables, depth):
        loops = []
        for _ in range(self._random.choice([1, 1, 2])):
            loops.append(text("for {} in {}", name := next(self._names), self._range(variables)))
            variables = [*variables, name]
        head = text("{} " * (1 + len(loops)), self.product(variables, depth), *loops)
        return self._one_of(
            lambda: text("sum({})", head),
            lambda: text("sum({} where {})", head, self.condition(variables), python="sum({} if {})"),
            lambda: text("sum({} where {})", head, self.fixed_condition(variables), python="sum({} if {})"),
            lambda: text(f"{self._random.choice(['min', 'max'])}({{}})", head),
        )

    def _range(self, variables):
        return self._one_of(
            *[lambda: "k"] * 4,
            lambda: text("1..{}", self._random.choice(variables), python="range(1, {} + 1)"),
            lambda: text("1..(1 + {} % 3)", self.count(variables), python="range(1, 2 + {} % 3)"),
        )

    def formula(self, variables, depth=2):
        def part():
            return self.formula(variables, depth - 1)

        if depth <= 0:
            return self._one_of(lambda: self.weight(variables), lambda: self.count(variables))
        return self._one_of(
            *[lambda: self.fold(variables, depth - 1)] * 4,
            lambda: self.product(variables, depth - 1),
            lambda: text(self._random.choice(["({} + {})", "({} - {})", "min({}, {})"]), part(), part()),
            lambda: text("exp(-abs({}) / 100)", part()),
            lambda: text("({} if {} else {})", part(), self.condition(variables), part()),
            lambda: text("({0} / {1} if {1} > 0 else 0)", part(), self.count(variables)),
            lambda: text("total({})", part(), python="sum({} for here in place)"),
        )
