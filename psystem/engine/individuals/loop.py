"""The step loop of individuals, for all runs of a batch."""

from __future__ import annotations

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, call, f64, i64
from psystem.engine.individuals.tape import use_up
from psystem.engine.individuals.threads import share
from psystem.engine.individuals.translation import translated
from psystem.engine.kernel import kernel

_WORTH_SHARING = 400  # individuals; for fewer, handing a part to another thread costs more than it saves
BEGIN, GO_ON = range(2)  # the stage of a phase that has waited for room, and has begun to write
STEPS, BATCHES, AGGREGATES = range(3)  # the tasks of `perform`


@kernel
def perform(task: int, shared: int, headers: int, end_run: int, first: int, last: int, table: int, width: int) -> int:
    return _translated((task, shared, headers, end_run, first, last, table, width))


def of_runs(
    task: int, shared_address: int, headers: int, end_run: int, first: int, last: int, table: int, width: int
) -> int:
    """Goes on from the shared RUN, and from that run's BATCH and STAGE.

    STEPS makes those from `first` to `last`, each of so many phases. BATCHES runs phase `first` for each of `last` rows
    of a table: of a number, an environment and variables. AGGREGATES has `last` rows of a unit, a place among the
    results and variables. A status other than DONE says what must grow before it is called again.
    """
    shared = i64(shared_address)
    while shared[at.RUN] < end_run:
        header = i64(i64(headers)[shared[at.RUN]])
        if task == AGGREGATES:
            _aggregate(header, last, table, width, first)
        status = at.DONE if task == AGGREGATES else _advance(header, task, first, last, table, width)
        if status != at.DONE or header[at.FAULT]:
            return at.FAILED if header[at.FAULT] else status
        shared[at.RUN] += 1
    return at.DONE


_translated = translated(of_runs)


def _aggregate(header: Pointer, rows: int, table: int, width: int, results: int) -> None:
    shared = i64(header[at.SHARED])
    for number in range(rows):
        row = i64(table + 8 * width * number)
        unit = i64(header[at.UNITS] + 8 * at.UNIT_SIZE * row[0])
        shared[at.EPOCH] += 1
        call(
            unit[at.FUNCTION],
            unit[at.ARGUMENTS],
            results + row[1] + row[2] * shared[at.RUN],
            table + 8 * (width * number + 3),
            0,
        )


def _advance(header: Pointer, task: int, first: int, last: int, table: int, width: int) -> int:
    """BATCH counts the phases that have been run in this call."""
    while header[at.BATCH] < (last if task == BATCHES else (last - first + 1) * width):
        number = first
        if task == STEPS:
            header[at.STEP], number = first + header[at.BATCH] // width, header[at.BATCH] % width
        elif header[at.STAGE] == BEGIN:
            row = table + 8 * width * header[at.BATCH]
            header[at.QUOTA], header[at.WHERE] = int(f64(row)[0]), int(f64(row)[1])
            header[at.SERIAL] = i64(i64(header[at.PHASES] + 8 * at.PHASE_SIZE * first)[at.P_BORN])[at.NEXT_ID] + 1
            for k in range(2, width):
                f64(header[at.VARIABLES])[k - 2] = f64(row)[k]
        header[at.PHASE] = number
        status = _run_phase(header, i64(header[at.PHASES] + 8 * at.PHASE_SIZE * number))
        if status != at.DONE or header[at.FAULT]:
            return status
        header[at.BATCH], header[at.STAGE] = header[at.BATCH] + 1, BEGIN
    header[at.BATCH] = 0
    return at.DONE


def _run_phase(header: Pointer, phase: Pointer) -> int:
    shared, unit = i64(header[at.SHARED]), i64(phase[at.P_UNIT])
    function, arguments = unit[at.FUNCTION], unit[at.ARGUMENTS]
    if header[at.STAGE] == BEGIN:
        for number in range(phase[at.FIRST_PASS], phase[at.END_PASS]):
            i64(header[at.PASSES] + 8 * at.PASS_SIZE * number)[at.DUE] = 0
    if header[at.STAGE] == BEGIN or phase[at.IS_IN_TURN]:
        shared[at.EPOCH] += 1
        if not call(function, arguments, at.PREPARE, header[at.STAGE], 1) or header[at.FAULT]:
            return at.DONE
    if phase[at.IS_IN_TURN]:
        header[at.STAGE], status = GO_ON, call(function, arguments, at.MATCH, 0, 1)
        for number in range(header[at.INDEX_COUNT]):
            i64(header[at.INDEXES] + 8 * at.INDEX_SIZE * number)[at.IS_LIVE] = 0
        return int(status)
    if header[at.STAGE] == BEGIN and not _match(header, phase, function, arguments):
        return at.MORE_TAPE if shared[at.WANTED] else at.DONE
    header[at.STAGE] = GO_ON
    status = _lacks_room(header, phase)
    if status != at.DONE:
        return status
    call(function, arguments, at.WRITE, 0, 1)
    _forget_births(header)
    return at.DONE


def _forget_births(header: Pointer) -> None:
    for number in range(header[at.SPECIES_COUNT]):
        i64(header[at.SPECIES] + 8 * at.SPECIES_SIZE * number)[at.BIRTHS] = 0


def _match(header: Pointer, phase: Pointer, function: int, arguments: int) -> bool:
    """Says whether the tape has something to write. If it has no room, nothing has been changed."""
    shared, passes = i64(header[at.SHARED]), phase[at.END_PASS] - phase[at.FIRST_PASS]
    shared[at.PARTS] = shared[at.THREADS] if phase[at.WORK] >= _WORTH_SHARING else 1
    shared[at.SEGMENT_COUNT], shared[at.WINNER_COUNT] = (passes + 1) * shared[at.PARTS], 0
    segments, pending = i64(shared[at.SEGMENTS]), i64(header[at.PENDING])
    for k in range(3 * shared[at.SEGMENT_COUNT]):
        segments[k] = 0
    _forget_births(header)
    phase[at.WORK] = share(shared, function, arguments, at.MATCH)
    has_firings = has_candidates = False
    for k in range(0, 3 * shared[at.SEGMENT_COUNT], 3):
        has_firings |= segments[k + 1] > segments[k]
        has_candidates |= segments[k + 1] > segments[k] and segments[k + 2] != at.FIRINGS
    if has_candidates and not (shared[at.WANTED] or header[at.FAULT]):
        call(shared[at.CONTEST], header[at.ADDRESS], header[at.PHASES] + 8 * at.PHASE_SIZE * header[at.PHASE], 0, 0)
        if not (shared[at.WANTED] or header[at.FAULT]):
            call(function, arguments, at.EVALUATE, 0, 1)
        for k in range(shared[at.WINNER_COUNT] if shared[at.WANTED] else 0):
            use_up(i64(i64(shared[at.WINNERS])[k]), -1)
    for rule in range(phase[at.FIRST_RULE], phase[at.END_RULE]):
        if pending[rule] and not shared[at.WANTED]:
            i64(header[at.FIRED])[rule] += pending[rule]
        pending[rule] = 0
    return has_firings and not (shared[at.WANTED] or header[at.FAULT])


def _lacks_room(header: Pointer, phase: Pointer) -> int:
    shared, words = i64(header[at.SHARED]), 0
    for number in range(header[at.SPECIES_COUNT]):
        species = i64(header[at.SPECIES] + 8 * at.SPECIES_SIZE * number)
        if species[at.BIRTHS] > species[at.ROOM] - species[at.SIZE] + species[at.VACANT]:
            return at.MORE_SLOTS
    for k in range(0, 3 * shared[at.SEGMENT_COUNT] * phase[at.IS_LOGGED], 3):
        segment = i64(shared[at.SEGMENTS] + 8 * k)
        words += (segment[1] - segment[0]) // 8 if segment[2] == at.FIRINGS else 0
    header[at.EVENTS_WANTED] = words
    return at.MORE_EVENTS if header[at.EVENT_COUNT] + words > header[at.EVENT_ROOM] else at.DONE
