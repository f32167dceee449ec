"""The tables of docs/lecco.md. They take about 50 CPU minutes, spread over all cores."""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import psystem
from benchmarks.measure import header, row

# Theta and beta, with the peak of the infected and the deaths that Kuzdeuov et al. (2021) give.
PAPER = {
    **{(0, 0): (4925, 630), (10, 0): (2926, 440), (20, 0): (1841, 294)},
    **{(10, 0.5): (2360, 374), (10, 1): (2071, 323), (20, 1): (1004, 177), (20, 0.5): (1547, 249)},
    **{(5, 0): (3633, None), (15, 0): (2428, None)},
    **{(0, 0.25): (4487, None), (0, 0.5): (4019, None), (0, 0.75): (3030, None), (0, 1): (2273, None)},
}


def _outcome(options: dict[str, Any]) -> tuple[np.ndarray, ...]:
    result = psystem.load("lecco.pdp").run(seed=1, **options)
    return result.total("infected").max(axis=1), *(result.total(name)[:, -1] for name in ("dead", "infected_total"))


def _spell(values: np.ndarray) -> str:
    return f"{values.mean():,.0f} ± {values.std(ddof=1):,.0f}"


def measure(_: Path) -> None:
    model = psystem.load("lecco.pdp")
    model.run(days=0)
    cases = [(theta, beta, 0) for theta, beta in PAPER] + [(0, 1, 1), (20, 1, 1)]
    settings = [dict(zip(("theta", "beta", "complete_log"), case, strict=True)) for case in cases]
    jobs = [{"days": 200, "runs": 10 if params["complete_log"] else 20, "params": params} for params in settings]
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(
            _outcome, [*jobs, *({"days": 300, "runs": 8, "scenario": name} for name in model.scenarios)]
        )
        header("theta", "beta", "Log", "Peak infected", "Paper", "Deaths", "Paper")
        for (theta, beta, complete), ours in zip(cases, outcomes, strict=False):
            cells = []
            for values, published in zip(ours, PAPER[theta, beta], strict=False):
                cells += [_spell(values), f"{published:,} ({values.mean() / published - 1:+.0%})" if published else ""]
            row(theta, beta, "complete" if complete else "published", *cells)
        header("Scenario, 300 days", "Peak infected", "Deaths", "Infections")
        for name, ours in zip(model.scenarios, outcomes, strict=True):
            row(f"`{name}`", *map(_spell, ours))
