"""The tables through which compiled code finds its data. Each is an array of 64-bit numbers and addresses."""

# The header. FAULT is 0, or 1 more than the number of a check that failed.
(STEP, PHASE, KEY, PER_DAY, ENVIRONMENTS, FAULT, FAULT_VALUE, QUOTA, SERIAL, WHERE, PARTS, WINNERS) = range(12)
(RECORDS, RECORD_ROOM, ORDER, VALUES, EVENTS, EVENT_COUNT, EVENT_ROOM, FIRED, MATCHED, NEEDY) = range(12, 22)
(PHASES, RULES, OPERATIONS, SPECIES, COLUMNS, CHAINS, CHAIN_COUNT, MAILBOX, SCAN, WIDTH) = range(22, 32)
MAX_PARTS = 64
RECORD_COUNT = 40  # threads write this one, so it has a cache line to itself
HEADER_SIZE = 48

# A record is a firing that may happen. STOCK is the address of the count that it needs, or 0.
RULE, SUBJECT, PARTNER, ENVIRONMENT, TICKET, PRIORITY, STOCK, NEED, RECORD_SIZE = range(9)
E_STEP, E_RULE, E_ENVIRONMENT, E_SUBJECT, E_PARTNER, EVENT_SIZE = range(6)

# A phase. WORK is how many individuals it visited lately; ORDERED keeps its firings in the order of their records.
FUNCTION, ARGUMENTS, WORK, ORDERED, PHASE_SIZE = range(5)
MATCH, EVALUATE = range(2)  # the two stages of a phase's function

# A rule. BIT marks the individuals that it has claimed in this phase; a species of -1 means none.
R_SUBJECT, R_PARTNER, BIT, MEETS, FIRST, END, LOGGED, RULE_SIZE = range(8)
# An operation is a code, an object and whom it concerns. SET and MAKE use up one and two of a firing's values.
SET, NEW, MAKE, REMOVE = range(4)
OF_SUBJECT, OF_PARTNER, OF_NEW = range(3)
OPERATION_SIZE = 3

# A species. Its individuals are in the slots below SIZE; a vacant slot has environment -1, and is on the FREE stack.
SIZE, ROOM, VACANT, FREE, CLAIMS, NEXT_ID, FIRST_COLUMN, END_COLUMN, BIRTHS, SPECIES_SIZE = range(10)
ID_COLUMN, HERE_COLUMN = range(2)  # counted from FIRST_COLUMN

# A column. If it has a roster, the slots with value v are MEMBERS[STARTS[v]:STARTS[v + 1]], and then come the vacant.
TYPE, DATA, MEMBERS, RANKS, STARTS, CODES, CHAIN, COLUMN_SIZE = range(8)
FLOAT32, FLOAT64, INT32, UINT8 = range(4)

# A chain links the slots that have one key: the individual that they refer to, or their cell in a grid of SIDE^2.
C_SPECIES, HEADS, NODES, KEYS, X, Y, SIDE, GEOMETRY, TARGET, STALE, MOVES, PLACES, CHAIN_SIZE = range(13)

# The mailbox through which threads share a call. Parts are numbered on from one call to the next.
CLAIMED, POSTED, M_FUNCTION, M_ARGUMENTS, M_STAGE, M_FIRST, M_PARTS, CLOSED = range(8)
FINISHED, M_WORK, MAILBOX_SIZE = 16, 17, 24

# Why the step loop returns.
DONE, FAILED, MORE_RECORDS, MORE_SLOTS, MORE_EVENTS = range(5)
