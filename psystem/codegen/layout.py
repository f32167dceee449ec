"""The tables through which compiled code finds its data. Each is an array of 64-bit numbers and addresses."""

# The header. FAULT is 0, or 1 more than the number of a check that failed.
(STEP, PHASE, KEY, PER_DAY, ENVIRONMENTS, FAULT, FAULT_VALUE, QUOTA, SERIAL, WHERE, PARTS, WINNERS) = range(12)
(RECORDS, RECORD_ROOM, ORDER, VALUES, EVENTS, EVENT_COUNT, EVENT_ROOM, FIRED, MATCHED, NEEDY) = range(12, 22)
(PHASES, RULES, OPERATIONS, SPECIES, COLUMNS, CHAINS, CHAIN_COUNT, MAILBOX, SCAN, WIDTH) = range(22, 32)
LANES, SCRATCH, UNSETTLED, LOG, EVENT_WIDTH = range(32, 37)
MAX_PARTS = 64
CHUNK = 4096  # slots that a scan looks at before it visits those that it found; each part lists them in SCRATCH
SCRATCH_SIZE = 3 * CHUNK  # the list, which is written a little past its end, and what was drawn for each
RECORD_COUNT = 40  # threads write this one, so it has a cache line to itself
HEADER_SIZE = 48

# A record is a firing that may happen. STOCK is the address of the count that it needs, or 0.
# A negative RULE is ~rule, for a partner with whom the draw failed: if that partner is chosen, nothing happens.
RULE, SUBJECT, PARTNER, ENVIRONMENT, TICKET, PRIORITY, STOCK, NEED, RECORD_SIZE = range(9)
# An event goes on, to EVENT_WIDTH, with the values that it gave its subject. They are doubles, a reference an id.
E_STEP, E_RULE, E_ENVIRONMENT, E_SUBJECT, E_PARTNER, EVENT_SIZE = range(6)

# A phase. WORK is how many individuals it visited lately; ORDERED keeps its firings in the order of their records.
# One that writes in place has the species of its subjects, else -1, and the number of its rules that are logged.
FUNCTION, ARGUMENTS, WORK, ORDERED, P_SPECIES, P_LOGGED, PHASE_SIZE = range(7)
MATCH, EVALUATE = range(2)  # the two stages of a phase's function

# A rule. CLAIM is the row of CLAIMS that marks whom it has taken in this phase, and CHOICE the one that marks the
# subjects whose partner has been chosen. Those or a species are -1 for none.
R_SUBJECT, R_PARTNER, CLAIM, CHOICE, MEETS, FIRST, END, LOGGED, RULE_SIZE = range(9)
# An operation is a code, an object and whom it concerns. SET and MAKE use up one and two of a firing's values.
SET, NEW, MAKE, REMOVE = range(4)
OF_SUBJECT, OF_PARTNER, OF_NEW = range(3)
OPERATION_SIZE = 3

# A species. Its individuals are in the slots below SIZE; a vacant slot has environment -1, and is on the FREE stack.
# CLAIMS has a row for the rules that compete and one for each block of a phase, each with a bit for each slot.
# CHANGED has a bit for each slot whose rosters and chains lag behind its columns; the header then says UNSETTLED.
SIZE, ROOM, VACANT, FREE, CLAIMS, NEXT_ID, FIRST_COLUMN, END_COLUMN, BIRTHS, CHANGED, SPECIES_SIZE = range(11)
ID_COLUMN, HERE_COLUMN = range(2)  # counted from FIRST_COLUMN

# A column. If it has a roster, the slots with value v are MEMBERS[STARTS[v]:STARTS[v + 1]], and then come the vacant.
# A reference REFERS to a species, else -1. COUNTS say how many refer to each, as a sum over LANES: one for each thread.
TYPE, DATA, MEMBERS, RANKS, STARTS, CODES, CHAINED, REFERS, COUNTS, COLUMN_SIZE = range(10)
FLOAT32, FLOAT64, INT32, UINT8 = range(4)

# A chain links the slots that have one key: the individual that they refer to, or their cell in a grid of SIDE^2.
# REFERENCE and GATE are the addresses of columns' rows. A slot whose gate is 0 is left out. X and Y have C_TYPE.
# A grid that is STALE is brought up to date as a whole, after the phase.
C_SPECIES, HEADS, NODES, KEYS, X, Y, C_TYPE, SIDE, GEOMETRY = range(9)
REFERENCE, GATE, STALE, MOVES, PLACES, CHAIN_SIZE = range(9, 15)

# The mailbox through which threads share a call. Parts are numbered on from one call to the next.
# YIELD is the address of the system's function that lets another thread run.
CLAIMED, POSTED, M_FUNCTION, M_ARGUMENTS, M_STAGE, M_FIRST, M_PARTS, CLOSED, YIELD = range(9)
FINISHED, M_WORK, MAILBOX_SIZE = 16, 17, 24

# Why the step loop returns.
DONE, FAILED, MORE_RECORDS, MORE_SLOTS, MORE_EVENTS = range(5)
