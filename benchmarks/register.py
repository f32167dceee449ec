"""A livestock register of a million rows, and a series of ten million values, beside plain programs."""

from __future__ import annotations

import os
import shutil
import warnings
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pandas as pd

import psystem
from benchmarks.measure import cpu_in_turns, ratio, row
from benchmarks.textbook import check_agreement
from psystem.base.arrays import Array, Floats, Ints

FARMS, DAYS, ROWS, AGES = 10_000, 1095, 1_000_000, 3
BIRTH, DEATH, SALE = range(3)
_DATES = pd.date_range("2020-01-01", periods=DAYS)


def measure(scratch: Path) -> None:
    os.chdir(shutil.copytree(Path(__file__).with_name("models"), scratch / "models"))
    warnings.simplefilter("ignore", psystem.ModelWarning)  # loading alone reaches no row
    random = np.random.default_rng(1)
    write_register(random)
    run, columns = partial(psystem.load("register.pdp").run, seed=1), _read_register()
    ours, plain = partial(run, days=DAYS, runs=4), partial(_farms, random, 4, *columns)
    check_agreement("register", ours().total("infected")[:, -1], plain())
    whole, loading, theirs, reading = cpu_in_turns(ours, partial(run, days=0), plain, _read_register)
    row("**Register:** loading 1,000,000 rows", f"{loading:.2f} s", f"pandas: {reading:.2f} s", ratio(loading, reading))
    cost = whole - loading
    row("10,000 farms, 4 runs of 3 years", f"{cost:.2f} s", f"plain: {theirs:.2f} s", ratio(cost, theirs))

    write_rain(random)
    run = partial(psystem.load("rain.pdp").run, seed=1)
    ours = partial(run, days=1000)
    np.testing.assert_allclose(ours().total("rainfall")[0, 1:], _read_rain().sum(axis=1))
    whole, loading, reading = cpu_in_turns(ours, partial(run, days=0), _read_rain)
    row("**Series:** loading 10,000,000 rows", f"{loading:.2f} s", f"pandas: {reading:.2f} s", ratio(loading, reading))
    row("10,000 regions, 1,000 days", f"{whole - loading:.2f} s", "", "")


def write_register(random: np.random.Generator) -> None:
    """No farm runs out of the 100 that it has of each age."""
    kind, farm = random.choice(3, ROWS, p=[0.25, 0.25, 0.5]), random.integers(1, FARMS + 1, ROWS)
    columns = {
        "date": _DATES.strftime("%Y-%m-%d")[np.sort(random.integers(0, DAYS, ROWS))],
        "event": np.array(["birth", "death", "sale"])[kind],
        "farm": farm,
        "to": np.where(kind == SALE, random.integers(1, FARMS + 1, ROWS), 0),
        "age": random.integers(1, AGES + 1, ROWS),
        "n": random.integers(1, 4, ROWS),
    }
    pd.DataFrame(columns).to_csv("register.csv", index=False)


def write_rain(random: np.random.Generator) -> None:
    with Path("rain.csv").open("w", encoding="utf-8") as stream:
        stream.write("date,region,rain\n")
        for date in _DATES[:1000].strftime("%Y-%m-%d"):
            amounts = enumerate(random.exponential(3, FARMS).round(2).tolist(), 1)
            stream.writelines(f"{date},{region},{amount}\n" for region, amount in amounts)


def _read_register() -> tuple[Array, ...]:
    table = pd.read_csv("register.csv", parse_dates=["date"])
    kind = table["event"].map({"birth": BIRTH, "death": DEATH, "sale": SALE})
    columns = (
        (table["date"] - _DATES[0]).dt.days,
        kind,
        table["farm"] - 1,
        table["to"] - 1,
        table["age"] - 1,
        table["n"],
    )
    return tuple(each.to_numpy() for each in columns)


def _read_rain() -> Floats:
    return pd.read_csv("rain.csv").pivot(index="date", columns="region", values="rain").to_numpy()


@numba.njit
def _farms(
    random: np.random.Generator, runs: int, day: Ints, kind: Ints, farm: Ints, to: Ints, age: Ints, n: Ints
) -> Ints:
    """The infected at the end of each run. Animals are drawn one at a time."""
    infected = np.zeros(runs, np.int64)
    for run in range(runs):
        well, sick, at = np.full((FARMS, AGES), 95), np.full((FARMS, AGES), 5), 0
        for today in range(DAYS):
            while at < len(day) and day[at] == today:
                here, there, a = farm[at], to[at], age[at]
                if kind[at] == BIRTH:
                    well[here, a] += n[at]
                for _ in range(0 if kind[at] == BIRTH else n[at]):
                    own = sick if random.random() * (well[here, a] + sick[here, a]) < sick[here, a] else well
                    own[here, a] -= 1
                    own[there, a] += kind[at] == SALE
                at += 1
            infected[run] = sick.sum()
    return infected
