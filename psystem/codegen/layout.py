"""The tables through which compiled code finds its data. Each is an array of 64-bit numbers and addresses."""

# The header of a run. FAULT is 0, or the number of a check that failed. A phase that has to wait for more
# room goes on at its STAGE, and one in turn at its TURN. QUOTA, SERIAL and WHERE steer the phases of the start.
STEP, PHASE, STAGE, TURN, KEY, PER_DAY, ENVIRONMENTS, RUNS, FAULT, FAULT_VALUE, QUOTA, SERIAL, WHERE = range(13)
PHASES, PASSES, RULES, SPECIES, SPECIES_COUNT, UNITS, INDEXES, INDEX_COUNT, SHARED, MATCHED = range(13, 23)
EVENTS, EVENT_COUNT, EVENT_ROOM, EVENTS_WANTED, BATCH, TURN_COUNT, FIRED, PENDING, ADDRESS, VARIABLES = range(23, 33)
HEADER_SIZE = 33

# What the runs of a batch share, since they are made one after the other. Each part of a phase has a tape of TAPE_ROOM
# words, for what it finds. WANTED is how many it would have needed. EPOCH counts the phases that have been run.
PARTS, LANES, EPOCH, TAPE, TAPE_ROOM, CURSOR, WANTED, SEGMENTS, SEGMENT_COUNT, WINNERS, WINNER_COUNT = range(11)
FRESH_KEYS, CONTEST, MAILBOX, RUN, THREADS, SHARED_SIZE = range(11, 17)
MAX_PARTS = 64
CHUNK = 4096  # slots that are looked at before those that were found are visited
LIST_SIZE = 2 * CHUNK  # a list of them is written a little past its end
MARGIN = 4096  # words after a tape, which take the entries that do not fit

# A phase has a unit, and a range of passes. WORK is how many individuals it visited lately.
# It HAS_RIVALS if the order in which its candidates are served matters, and IS_RANKED if they have priorities.
P_UNIT, FIRST_PASS, END_PASS, FIRST_RULE, END_RULE, WORK, IS_LOGGED, IS_IN_TURN, HAS_RIVALS, IS_RANKED = range(10)
P_BORN, PHASE_SIZE = range(10, 12)  # the species that a phase of the start makes
PREPARE, MATCH, EVALUATE, WRITE = range(4)  # the stages of its function
FUNCTION, ARGUMENTS, UNIT_SIZE = range(3)  # a field that names a unit has the address of these

# A pass goes through TOTAL individuals, GRAIN at a time: all, or those of a STATE_INDEX with one of the CODES, and of
# those a share CHANCE. It fills one segment of each tape with entries of its KIND. PAIR_UNIT tests a pair.
DUE, TOTAL, GRAIN, CHANCE, STREAM, STATE_INDEX, CODES, KIND, CONTEST_STREAM = range(9)
PAIR_UNIT, PAIR_CHANCE, P_SPECIES, SIDE_SIZE = range(9, 13)
# The rule that every pair fires, or -1 if they have to be tested; whether there are several environments.
FREE_RULE, IS_PLACED, PASS_SIZE = range(13, 16)
# Firings; candidates; candidates of which each subject keeps one; the two sides of well-mixed pairs.
FIRINGS, CANDIDATES, CHOICES, FIRST_SIDE, SECOND_SIDE = range(5)
# A candidate. STOCK and LIMIT are the addresses of counts that it draws on, or 0. A negative RULE is ~rule, for a
# partner with whom the draw failed: if that partner is chosen, nothing happens.
RULE, SUBJECT, PARTNER, LINK, ENVIRONMENT, TICKET, PRIORITY, STOCK, NEED, LIMIT, CANDIDATE_SIZE = range(11)
S_SLOT, S_GROUP, S_PRIORITY = range(3)  # an entry of a side, which has the last only if its phase IS_RANKED
REJECTED, ACCEPTED, HOPELESS = range(3)  # a pair; the last says so of all pairs of its first individual
# A rule has the row of its subject's species, and those of the individuals whom it takes from other rules, or 0.
R_SPECIES, R_SUBJECT, R_PARTNER, RULE_SIZE = range(4)
# An event goes on with the values that it gave its subject. They are doubles, a reference an id.
E_STEP, E_RULE, E_ENVIRONMENT, E_SUBJECT, E_PARTNER, EVENT_SIZE = range(6)

# A species. Its individuals are in the slots below SIZE; a vacant slot has environment -1, and is on a stack.
# BIRTHS are those that wait for a slot. TAKEN and CHOSEN have a cell for each slot, for a contest.
# Those up to LAST_ID were there when a phase in turn began.
SIZE, ROOM, VACANT, NEXT_ID, BIRTHS, TAKEN, CHOSEN, PLACES, TAKES_TURNS, LAST_ID, SPECIES_SIZE = range(11)

# An index files each slot under a key, which its unit computes, or under -1. KEYS says where each is filed.
# GROUPS has the start and the size of each key's run in MEMBERS, or only a size in each lane if there are no members.
# MARKS has a bit for each slot whose key may have changed, and SUMMARY one for each word of those. An index that
# IS_LIVE follows each write at once. Keys that are not small whole numbers go through a DICTIONARY of their hashes.
I_KIND, I_SPECIES, I_UNIT, STATUS, IS_MARKED, IS_LIVE, MARKS, KEYS, KEY_COUNT, KEY_ROOM, GROUPS = range(11)
MEMBERS, MEMBER_ROOM, RANKS, USED, IS_TIGHT, FITTED_AT, DICTIONARY, DICTIONARY_MASK, KEY_CODES = range(11, 20)
GEOMETRY, X, Y, C_TYPE, REVERSE, DEPENDENT, SUMMARY, STRIDE, IS_LATTICE, IS_SHARED, INDEX_SIZE = range(20, 31)
# A space IS_LATTICE if all stand in the middles of its cells, and IS_SHARED if a cell may have several.
# One that FOLLOWS marks those who refer to its marked slots. A RANGE keeps the extremes of a column in its GEOMETRY.
GROUPED, COUNTED, FOLLOWS, RANGE = range(4)
UNBUILT, DOUBTED, FRESH = range(3)  # if doubted, any key may have changed
REFRESH, PACK, GO_LIVE, TOUCH = range(4)  # what can be asked of an index
# Along each of the first two axes of a space: its origin, cells in a unit, cells, and its size if it wraps.
ORIGIN, SCALE, CELLS, WRAP, AXIS_SIZE = range(5)
PART_BITS = 3, 2  # a cell has 8 by 4 parts, and a spatial key has the number of the part in its lowest 5 bits
FLOAT32, FLOAT64, INT32, UINT8 = range(4)

# The mailbox through which threads share a call. Parts are numbered on from one call to the next.
# YIELD is the address of the system's function that lets another thread run.
CLAIMED, POSTED, M_FUNCTION, M_ARGUMENTS, M_STAGE, M_FIRST, M_PARTS, CLOSED, YIELD = range(9)
FINISHED, M_WORK, MAILBOX_SIZE = 16, 17, 24

# Why the step loop returns.
DONE, FAILED, MORE_TAPE, MORE_SLOTS, MORE_EVENTS = range(5)
