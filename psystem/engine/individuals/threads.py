"""Shares a call among threads."""

from __future__ import annotations

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, atomic_add, atomic_read, atomic_swap, call, i64
from psystem.engine.individuals.translation import translated
from psystem.engine.kernel import kernel

_SPINS = 20_000  # some microseconds, which is longer than most gaps between calls


def share(shared: Pointer, function: int, arguments: int, stage: int) -> int:
    """Calls a function in parts. This thread takes every part that no other has, so it never waits for a sleeper."""
    parts, address = shared[at.PARTS], shared[at.MAILBOX]
    if parts == 1:
        return int(call(function, arguments, stage, 0, 1))
    mailbox = i64(address)
    mailbox[at.M_FUNCTION], mailbox[at.M_ARGUMENTS], mailbox[at.M_STAGE] = function, arguments, stage
    mailbox[at.M_FIRST], mailbox[at.M_PARTS], mailbox[at.M_WORK] = mailbox[at.POSTED] - 1, parts, 0
    end = atomic_add(address + 8 * at.POSTED, parts - 1) + parts - 1
    visited = call(function, arguments, stage, 0, parts)
    idle = 0
    while atomic_read(address + 8 * at.FINISHED) < end:
        idle = _take_a_part(address, idle)
    return int(visited + mailbox[at.M_WORK])


def _take_a_part(address: int, idle: int) -> int:
    """`idle` counts the tries that found none. After enough of them, any other thread gets the core first."""
    number, mailbox = atomic_read(address + 8 * at.CLAIMED), i64(address)
    if (
        number < atomic_read(address + 8 * at.POSTED)
        and atomic_swap(address + 8 * at.CLAIMED, number, number + 1) == number
    ):
        part = number - mailbox[at.M_FIRST]
        visited = call(mailbox[at.M_FUNCTION], mailbox[at.M_ARGUMENTS], mailbox[at.M_STAGE], part, mailbox[at.M_PARTS])
        atomic_add(address + 8 * at.M_WORK, visited)
        atomic_add(address + 8 * at.FINISHED, 1)
        return 0
    if idle > _SPINS:
        call(mailbox[at.YIELD], 0, 0, 0, 0)
    return idle + 1


def _assist(address: int) -> int:
    """A helping thread. Calls are microseconds apart, so it spins and yields rather than sleeps."""
    idle = 0
    while not atomic_read(address + 8 * at.CLOSED):
        idle = _take_a_part(address, idle)
    return 0


_translated = translated(_assist)


@kernel
def assist(address: int) -> None:
    _translated((address,))
