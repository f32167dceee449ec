"""Decides which of a phase's records fire, and carries them out."""

from __future__ import annotations

from psystem.base.arrays import MAX_COUNT
from psystem.codegen import layout as at
from psystem.engine.individuals.indexes import column_of, enlist, key_of, read, relink, row
from psystem.engine.individuals.machine import Pointer, f32, f64, i32, i64, u8
from psystem.engine.kernel import helper

OVERFLOW = -1  # the fault of a count that grows too large; its value is the rule


@helper
def _record(header: Pointer, number: int) -> Pointer:
    return row(header, at.RECORDS, at.RECORD_SIZE, number)


@helper
def _rule(header: Pointer, record: Pointer) -> Pointer:
    return row(header, at.RULES, at.RULE_SIZE, max(record[at.RULE], ~record[at.RULE]))


@helper
def _species(header: Pointer, number: int) -> Pointer:
    return row(header, at.SPECIES, at.SPECIES_SIZE, number)


@helper
def lacks_room(header: Pointer) -> int:
    """What must grow before all records could fire, or DONE. BIRTHS then says how many slots a species needs."""
    if header[at.RECORD_COUNT] > header[at.RECORD_ROOM]:
        return at.MORE_RECORDS
    logged, status = 0, at.DONE
    for counting in (True, False):
        for number in range(header[at.RECORD_COUNT] if status == at.DONE else 0):
            rule = _rule(header, _record(header, number))
            logged += rule[at.LOGGED] if counting else 0
            for step in range(rule[at.FIRST], rule[at.END]):
                operation = row(header, at.OPERATIONS, at.OPERATION_SIZE, step)
                if operation[0] == at.NEW:
                    species = _species(header, operation[1])
                    species[at.BIRTHS] = species[at.BIRTHS] + 1 if counting else 0
                    if species[at.BIRTHS] > species[at.ROOM] - species[at.SIZE] + species[at.VACANT]:
                        status, header[at.NEEDY] = at.MORE_SLOTS, step
    return at.MORE_EVENTS if status == at.DONE and header[at.EVENT_COUNT] + logged > header[at.EVENT_ROOM] else status


@helper
def _precedes(records: int, one: int, other: int) -> bool:
    one, other = at.RECORD_SIZE * one, at.RECORD_SIZE * other
    if f64(records)[one + at.PRIORITY] != f64(records)[other + at.PRIORITY]:
        return bool(f64(records)[one + at.PRIORITY] > f64(records)[other + at.PRIORITY])
    return bool(i64(records)[one + at.TICKET] < i64(records)[other + at.TICKET])


@helper
def _sift(records: int, heap: Pointer, parent: int, size: int) -> None:
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        child += child + 1 < size and _precedes(records, heap[child + 1], heap[child])
        if not _precedes(records, heap[child], heap[parent]):
            return
        heap[parent], heap[child], parent = heap[child], heap[parent], child


@helper
def arbitrate(header: Pointer, ordered: int) -> None:
    """Lists the winners in ORDER. Records are served by priority and then by their random tickets.

    That order owes nothing to the order in which threads found them. A heap spares sorting the many who get no token.
    """
    count, records, order = header[at.RECORD_COUNT], header[at.RECORDS], i64(header[at.ORDER])
    heap, stock = i64(header[at.ORDER] + 8 * header[at.RECORD_ROOM]), _record(header, 0)[at.STOCK]
    has_blanks = False
    for number in range(count):
        record = _record(header, number)
        heap[number] = number
        if record[at.RULE] >= 0:
            i64(header[at.MATCHED])[record[at.RULE]] += 1
        else:
            has_blanks = True
        stock = stock if record[at.STOCK] == stock and record[at.NEED] > 0 else 0
    for parent in range(-1 if ordered else count // 2 - 1, -1, -1):
        _sift(records, heap, parent, count)
    winners = 0
    for served in range(count):
        if stock and i64(stock)[0] == 0:
            break
        number = served
        if not ordered:
            number, heap[0] = heap[0], heap[count - served - 1]
            _sift(records, heap, 0, count - served - 1)
        record = _record(header, number)
        if record[at.STOCK] and i64(record[at.STOCK])[0] < record[at.NEED]:
            continue
        if _claims(header, record, at.CLAIM, 0) or _claims(header, record, at.CHOICE, 1) or record[at.RULE] < 0:
            continue
        if record[at.STOCK]:
            i64(record[at.STOCK])[0] -= record[at.NEED]
        _claims(header, record, at.CLAIM, 1)
        order[winners] = number
        winners += 1
    header[at.WINNERS] = winners
    for number in range(count if has_blanks else winners):
        for kind in (at.CLAIM, at.CHOICE):
            _claims(header, _record(header, number if has_blanks else order[number]), kind, -1)


@helper
def _claims(header: Pointer, record: Pointer, kind: int, change: int) -> int:
    """Whether this kind of claim lies on one of the individuals that the record takes.

    A `change` of 1 then lays it on them all, and -1 lifts it.
    """
    rule, claimed = _rule(header, record), 0
    for role in range(1 + rule[at.MEETS] if rule[at.R_SUBJECT] >= 0 and rule[kind] >= 0 else 0):
        species, slot = _species(header, rule[at.R_SUBJECT + role]), record[at.SUBJECT + role]
        marks, word = i64(species[at.CLAIMS]), rule[kind] * (species[at.ROOM] // 64 + 1) + slot // 64
        bit = 1 << slot % 64
        claimed |= marks[word] & bit
        if change:
            marks[word] = marks[word] | bit if change > 0 else marks[word] & ~bit
    return claimed


@helper
def commit(header: Pointer) -> None:
    """Removals come last, so that they also undo references that this phase has made."""
    order = i64(header[at.ORDER])
    for removing in (False, True):
        for winner in range(header[at.WINNERS]):
            record = _record(header, order[winner])
            rule, values = _rule(header, record), f64(header[at.VALUES] + 8 * header[at.WIDTH] * winner)
            used = newborn = 0
            for step in range(rule[at.FIRST], rule[at.END]):
                operation = row(header, at.OPERATIONS, at.OPERATION_SIZE, step)
                code, target = operation[0], operation[1]
                slot = newborn if operation[2] == at.OF_NEW else record[at.SUBJECT + operation[2]]
                if (code == at.REMOVE) != removing:
                    continue
                if code == at.SET:
                    _set(
                        header,
                        row(header, at.COLUMNS, at.COLUMN_SIZE, target),
                        slot,
                        values[used],
                        operation[2] == at.OF_NEW,
                    )
                    used += 1
                elif code == at.NEW:
                    newborn = _admit(header, _species(header, target))
                elif code == at.MAKE:
                    count, more = i64(target + 8 * int(values[used])), int(values[used + 1])
                    if count[0] > MAX_COUNT - more:
                        header[at.FAULT], header[at.NEEDY] = OVERFLOW, record[at.RULE]
                    count[0] += more
                    used += 2
                else:
                    _remove(header, target, slot)
            if not removing:
                i64(header[at.FIRED])[record[at.RULE] * header[at.ENVIRONMENTS] + record[at.ENVIRONMENT]] += 1
                if rule[at.LOGGED]:
                    _log(header, record[at.RULE], record[at.SUBJECT], record[at.PARTNER], record[at.ENVIRONMENT])


def log_in_place(header: int, rule: int, subject: int, environment: int) -> int:
    """For generated code, which calls it by its address."""
    _log(i64(header), rule, subject, -1, environment)
    return 0


@helper
def _log(header: Pointer, number: int, subject: int, partner: int, environment: int) -> None:
    """After the firing has written."""
    rule = row(header, at.RULES, at.RULE_SIZE, number)
    address = header[at.EVENTS] + 8 * header[at.EVENT_WIDTH] * header[at.EVENT_COUNT]
    header[at.EVENT_COUNT] += 1
    event, used = i64(address), at.EVENT_SIZE
    event[at.E_STEP], event[at.E_RULE], event[at.E_ENVIRONMENT] = header[at.STEP], number, environment
    event[at.E_SUBJECT] = int(_id(header, rule[at.R_SUBJECT], subject))
    event[at.E_PARTNER] = int(_id(header, rule[at.R_PARTNER], partner))
    for step in range(rule[at.FIRST], rule[at.END]):
        operation = row(header, at.OPERATIONS, at.OPERATION_SIZE, step)
        if operation[0] == at.SET and operation[2] == at.OF_SUBJECT:
            column = row(header, at.COLUMNS, at.COLUMN_SIZE, operation[1])
            value = read(column, subject)
            f64(address)[used] = value if column[at.REFERS] < 0 else _id(header, column[at.REFERS], int(value))
            used += 1


@helper
def _id(header: Pointer, species: int, slot: int) -> float:
    if species < 0 or slot < 0:
        return 0.0
    return read(column_of(header, _species(header, species), at.ID_COLUMN), slot)


@helper
def _set(header: Pointer, column: Pointer, slot: int, value: float, is_new: bool) -> None:
    data = column[at.DATA]
    if column[at.MEMBERS]:
        enlist(column, slot, column[at.CODES] if is_new else int(u8(data)[slot]), int(value))
    if column[at.COUNTS]:
        _count(column, -1 if is_new else i32(data)[slot], -1)
        _count(column, int(value), 1)
    _write(column, slot, value)
    for number in range(header[at.CHAIN_COUNT] if column[at.CHAINED] else 0):
        chain = row(header, at.CHAINS, at.CHAIN_SIZE, number)
        is_gate = chain[at.GATE] and data == i64(chain[at.GATE])[at.DATA]
        if (data == chain[at.X] or data == chain[at.Y] or is_gate) and not chain[at.STALE]:
            relink(chain, slot, key_of(chain, slot))


@helper
def _write(column: Pointer, slot: int, value: float) -> None:
    data = column[at.DATA]
    if column[at.TYPE] == at.FLOAT32:
        f32(data)[slot] = value
    elif column[at.TYPE] == at.FLOAT64:
        f64(data)[slot] = value
    elif column[at.TYPE] == at.UINT8:
        u8(data)[slot] = int(value)
    elif i32(data)[slot] != int(value):  # a column that stays 0 takes no memory
        i32(data)[slot] = int(value)


@helper
def _count(column: Pointer, target: int, more: int) -> None:
    if target >= 0:
        i32(column[at.COUNTS])[target] += more


@helper
def _admit(header: Pointer, species: Pointer) -> int:
    slot = species[at.SIZE]
    if species[at.VACANT]:
        species[at.VACANT] -= 1
        slot = int(i32(species[at.FREE])[species[at.VACANT]])
    else:
        species[at.SIZE] += 1
    species[at.NEXT_ID] += 1
    _write(column_of(header, species, at.ID_COLUMN), slot, float(species[at.NEXT_ID]))
    return int(slot)


@helper
def _remove(header: Pointer, number: int, slot: int) -> None:
    species = _species(header, number)
    if read(column_of(header, species, at.HERE_COLUMN), slot) < 0:  # twice would overrun the stack of free slots
        return
    _write(column_of(header, species, at.HERE_COLUMN), slot, -1.0)
    _write(column_of(header, species, at.ID_COLUMN), slot, 0.0)
    i32(species[at.FREE])[species[at.VACANT]] = slot
    species[at.VACANT] += 1
    for each in range(species[at.FIRST_COLUMN], species[at.END_COLUMN]):
        column = row(header, at.COLUMNS, at.COLUMN_SIZE, each)
        if column[at.MEMBERS]:
            enlist(column, slot, int(u8(column[at.DATA])[slot]), column[at.CODES])
        if column[at.COUNTS]:
            _count(column, i32(column[at.DATA])[slot], -1)
    for each in range(header[at.CHAIN_COUNT]):
        chain = row(header, at.CHAINS, at.CHAIN_SIZE, each)
        if chain[at.C_SPECIES] == number:
            relink(chain, slot, -1)
    for each in range(header[at.CHAIN_COUNT]):
        chain = row(header, at.CHAINS, at.CHAIN_SIZE, each)
        if chain[at.REFERENCE] and i64(chain[at.REFERENCE])[at.REFERS] == number:
            while i32(chain[at.HEADS])[slot] >= 0:
                _set(header, i64(chain[at.REFERENCE]), int(i32(chain[at.HEADS])[slot]), -1.0, False)
