"""What this process may use of the machine: its cores and its memory, within the limits of a container or a job."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from psystem.base.errors import ModelError, Span

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroups("cpu"):
        for quota in (_numbers(folder, "cpu.max"), _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")):
            if len(quota) == 2 and min(quota) > 0:
                count = min(count, math.ceil(quota[0] / quota[1]))
    return count


def can_fork() -> bool:
    """A fork starts at once and has all that is loaded, but is safe only in a process without threads."""
    import psutil

    return sys.platform == "linux" and psutil.Process().num_threads() == 1


def available() -> int:
    import psutil

    names = "memory.max", "memory.limit_in_bytes"
    limits = [limit for folder in _cgroups("memory") for name in names for limit in _numbers(folder, name)]
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(max(0, limit - used) for limit in (*limits, *_slurm_memory()))])


def check_memory(size: int, span: Span, what: str, hint: str) -> None:
    """The system would grant an allocation that it cannot hold, and kill the process later."""
    if size > 10**6 and size > 0.8 * (free := available()):
        message = f"{what} need {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free"
        raise ModelError("too-large", span, message, hint)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in version 1 or 2."""
    yield _CGROUPS
    with suppress(OSError, ValueError):
        for _, controllers, group in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                yield from (_CGROUPS / controllers / each for each in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty if a file is missing, or says `max`."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm_memory() -> Iterator[int]:
    """A cluster may enforce it without a control group. The variables count in MiB, and 0 is no limit."""
    node, each, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if node or each * cpus:
        yield (node or each * cpus) * 2**20
