"""`psystem run`"""

from __future__ import annotations

from functools import cache
from pathlib import Path

from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from psystem.base.errors import counted, printable
from psystem.cli.summary import show_summary
from psystem.cli.terminal import messages, say, show_diagnostic
from psystem.engine.kernel import on_compiling
from psystem.results import store
from psystem.results.job import Job


def run_job(job: Job, out: Path | None, dump: Path | None) -> None:
    targets = [path for path in (out, dump) if path]
    store.check_targets(targets, job.inputs)
    plan = job.plan
    rows, odd_steps = divmod(job.steps, plan.steps_per_row)
    length = counted(job.steps, "step") if odd_steps else counted(rows, plan.system.time_unit)
    facts = [
        counted(len(plan.rules.statement), "ground rule"),
        counted(len(plan.environments), "environment"),
        f"{counted(job.runs, 'run')} of {length}",
        f"seed {job.seed}",
    ]
    say(printable(f"{Path(plan.system.sources[0].name).name}: {', '.join(facts)}"))
    if odd_steps:
        show_diagnostic(
            f"warning: observables are recorded after whole days, the last time at step {job.steps - odd_steps}"
        )

    @cache
    def announce() -> None:
        say("Compiling the engine for this machine. That happens once, and takes about 20 seconds.")

    columns = BarColumn(), TaskProgressColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    try:
        with Progress(*columns, console=messages, refresh_per_second=5) as bar, on_compiling(announce):
            task = bar.add_task("", total=1)
            result = job.run(lambda done: bar.update(task, completed=done), keep_final=dump is not None)
            bar.update(task, completed=1)
    except KeyboardInterrupt:
        say("Interrupted. Nothing was written.")
        raise
    if targets:
        result.save(out, dump=dump)
        say(printable(f"Wrote {' and '.join(map(str, targets))}"))
    show_summary(result)
