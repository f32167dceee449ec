"""The step loop, and the threads that help it."""

from __future__ import annotations

from psystem.codegen import layout as at
from psystem.engine.individuals.commit import arbitrate, commit, lacks_room
from psystem.engine.individuals.indexes import follow, row, settle
from psystem.engine.individuals.machine import Pointer, atomic_add, atomic_read, atomic_swap, call, i64
from psystem.engine.kernel import helper, kernel

_SPINS = 20_000  # some microseconds, which is longer than most gaps between calls
_WORTH_SHARING = 400  # individuals; for fewer, handing a part to another thread costs more than it saves


@kernel
def advance(address: int, last_step: int, first_phase: int, end_phase: int) -> int:
    """Goes on from the header's STEP and PHASE. If it returns early, that phase has changed nothing yet."""
    header = i64(address)
    _update_grids(header)
    while True:
        while header[at.PHASE] < end_phase:
            phase = row(header, at.PHASES, at.PHASE_SIZE, header[at.PHASE])
            if phase[at.P_LOGGED]:  # it cannot stop halfway
                subjects = row(header, at.SPECIES, at.SPECIES_SIZE, phase[at.P_SPECIES])[at.SIZE]
                header[at.RECORD_COUNT] = phase[at.P_LOGGED] * subjects
                if header[at.EVENT_COUNT] + header[at.RECORD_COUNT] > header[at.EVENT_ROOM]:
                    return at.MORE_EVENTS
            header[at.RECORD_COUNT] = 0
            visited = _share(
                header, phase[at.FUNCTION], phase[at.ARGUMENTS], at.MATCH, phase[at.WORK] * (1 - phase[at.ORDERED])
            )
            phase[at.WORK] = visited or phase[at.WORK]
            if header[at.RECORD_COUNT] and not header[at.FAULT]:
                status = lacks_room(header)
                if status != at.DONE:
                    return status
                arbitrate(header, phase[at.ORDERED])
                _share(header, phase[at.FUNCTION], phase[at.ARGUMENTS], at.EVALUATE, header[at.WINNERS])
                if not header[at.FAULT]:
                    commit(header)
            if header[at.FAULT]:
                return at.FAILED
            if header[at.UNSETTLED]:
                settle(header, phase[at.P_SPECIES])
            _update_grids(header)
            header[at.PHASE] += 1
        if header[at.STEP] >= last_step:
            return at.DONE
        header[at.STEP], header[at.PHASE] = header[at.STEP] + 1, first_phase


@helper
def _update_grids(header: Pointer) -> None:
    for number in range(header[at.CHAIN_COUNT]):
        chain = row(header, at.CHAINS, at.CHAIN_SIZE, number)
        if chain[at.STALE]:
            size = row(header, at.SPECIES, at.SPECIES_SIZE, chain[at.C_SPECIES])[at.SIZE]
            _share(header, header[at.SCAN], header[at.CHAINS] + 8 * at.CHAIN_SIZE * number, size, size)
            follow(chain, size, header[at.PARTS] if size >= _WORTH_SHARING else 1)
            chain[at.STALE] = 0


@helper
def _share(header: Pointer, function: int, arguments: int, stage: int, work: int) -> int:
    """Calls a function in parts. This thread takes every part that no other has, so it never waits for a sleeper."""
    parts, address = header[at.PARTS], header[at.MAILBOX]
    if parts == 1 or work < _WORTH_SHARING:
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


@helper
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


@kernel
def assist(address: int) -> None:
    """A helping thread. Calls are microseconds apart, so it spins and yields rather than sleeps."""
    idle = 0
    while not atomic_read(address + 8 * at.CLOSED):
        idle = _take_a_part(address, idle)
