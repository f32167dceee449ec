"""Refuses an allocation that the machine cannot hold. The system would grant it, and kill the process later."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import psutil

from psystem.base.errors import ModelError, Span


def available() -> int:
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container may have less than its host
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free


def check_memory(size: int, span: Span, what: str, hint: str) -> None:
    if size > 10**6 and size > 0.8 * (free := available()):
        message = f"{what} need {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free"
        raise ModelError("too-large", span, message, hint)
