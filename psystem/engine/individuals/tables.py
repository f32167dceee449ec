"""Writes the tables of `layout`. That is done again whenever an array has moved."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from psystem.base.arrays import Array, Ints, key_of
from psystem.codegen import layout as at
from psystem.codegen.source import Need
from psystem.codegen.strategy import GRID, MAX_KEYS, Chain
from psystem.compile.plan import Plan
from psystem.engine.individuals.compiler import compile_unit, logger, scanner
from psystem.engine.individuals.herd import TYPES, Herd, address
from psystem.engine.individuals.pool import Pool
from psystem.engine.individuals.program import Program
from psystem.ir import expr as ir
from psystem.ir.individuals import HERE, Who


class Tables:
    """`watched` rules have their firings counted, so they never sweep; `logged` ones leave events too."""

    def __init__(
        self, plan: Plan, program: Program, counts: Ints, watched: Collection[str], logged: Collection[str]
    ) -> None:
        self._plan, self._program, self._counts = plan, program, counts
        acts, everyone = plan.schedule.acts, plan.system.species
        self.header, self.mailbox = np.zeros(at.HEADER_SIZE, np.int64), np.zeros(at.MAILBOX_SIZE, np.int64)
        self.species = np.zeros((len(everyone), at.SPECIES_SIZE), np.int64)
        self.herds = {
            name: Herd(everyone[name], row, program.strategy) for name, row in zip(everyone, self.species, strict=True)
        }
        self._columns = [(name, attribute) for name in everyone for attribute in everyone[name].attributes]
        self._chains = [chain for herd in self.herds.values() for chain in herd.chains]
        self.number = {act.label: number for number, act in enumerate(acts)}
        self.fired = np.zeros((len(acts), len(plan.environments)), np.int64)
        self.matched, self.due = np.zeros(len(acts), np.int64), np.zeros(len(acts), np.int64)
        self.variables, self.results = np.zeros(64), np.zeros((MAX_KEYS, len(plan.environments)))
        self._watched = {*watched, *logged}
        self._places = {(t.family, t.region): plan.family_places(t) for t in plan.handled}
        self._spare, self._scratch = np.zeros(1, np.int64), np.zeros(at.MAX_PARTS * at.SCRATCH_SIZE, np.int32)
        self.logged = logged
        self.pools = _pools(plan)
        self._list_rules(logged)
        self.functions = [compile_unit(unit.text) for unit in program.units]
        self.arguments = [np.zeros(len(unit.needs), np.int64) for unit in program.units]
        self._phases = np.zeros((len(program.phases), at.PHASE_SIZE), np.int64)
        self._column_rows = np.zeros((len(self._columns), at.COLUMN_SIZE), np.int64)
        self._chain_rows = np.zeros((len(self._chains), at.CHAIN_SIZE), np.int64)

    def _list_rules(self, logged: Collection[str]) -> None:
        names = list(self.herds)

        def species(who: Who | None) -> int:
            return names.index(who.species) if who else -1

        operations: list[tuple[int, int, int]] = []
        rules, self.width = [], 1
        for block, act in (
            (n, act) for phase in self._program.phases for n, b in enumerate(phase, 1) for act in b.acts
        ):
            first = len(operations)
            roles = {act.subject: at.OF_SUBJECT, act.partner: at.OF_PARTNER, None: at.OF_NEW}
            for change in act.changes:
                operations += [] if change.who else [(at.NEW, names.index(change.species), at.OF_NEW)]
                operations += [
                    (at.SET, self._columns.index((change.species, name)), roles[change.who])
                    for name, _ in change.values
                ]
            operations += [(at.MAKE, address(self._counts), at.OF_NEW)] * len(act.makes)
            operations += [(at.REMOVE, species(who), roles[who]) for who in act.removes]
            claims = 0 if act.competes else -1, block if act.partner and not act.meets else -1
            rules.append(
                (
                    species(act.subject),
                    species(act.partner),
                    *claims,
                    act.meets,
                    first,
                    len(operations),
                    act.label in logged,
                )
            )
            self.width = max(self.width, sum(len(change.values) for change in act.changes) + 2 * len(act.makes))
        self.rules, self.operations = np.array(rules, np.int64), np.array(operations, np.int64)

    def write(self, buffers: Mapping[int, Array]) -> None:
        """`buffers` are more arrays for the header, by field."""
        for herd in self.herds.values():
            herd.follow_targets(self.herds, self.header[at.LANES])
        for row, chain in zip(self._chain_rows, self._chains, strict=True):
            self._write_chain(row, chain)
        for row, column in zip(self._column_rows, self._columns, strict=True):
            self._write_column(row, *column)
        for name, herd in self.herds.items():
            first = self._columns.index((name, next(iter(herd.columns))))
            herd.row[[at.FIRST_COLUMN, at.END_COLUMN]] = first, first + len(herd.columns)
        arrays = self._arrays()
        for number, (unit, arguments) in enumerate(zip(self._program.units, self.arguments, strict=True)):
            arguments[:] = [self._argument(need, number, arrays) for need in unit.needs]
        for number, (row, phase) in enumerate(zip(self._phases, self._program.phases, strict=True)):
            act = phase[0].acts[0]
            row[[at.FUNCTION, at.ARGUMENTS]] = self.functions[number].address, address(self.arguments[number])
            if act.subject and self._program.strategy.way(phase) == "in place":
                row[at.P_SPECIES] = list(self.herds).index(act.subject.species)
                row[at.P_LOGGED] = sum(any(each.label in self.logged for each in block.acts) for block in phase)
            row[at.ORDERED] = bool(row[at.P_LOGGED] or (act.amount and not act.subject))
        tables: dict[int, Array] = {
            at.PHASES: self._phases,
            at.RULES: self.rules,
            at.OPERATIONS: self.operations,
            at.SPECIES: self.species,
        }
        tables |= {at.COLUMNS: self._column_rows, at.CHAINS: self._chain_rows, at.MAILBOX: self.mailbox}
        tables |= {at.SCRATCH: self._scratch}
        for field, array in {**tables, at.FIRED: self.fired, at.MATCHED: self.matched, **buffers}.items():
            self.header[field] = address(array)
        self.header[[at.CHAIN_COUNT, at.WIDTH]] = len(self._chains), self.width
        if any(herd.grid for herd in self.herds.values()):
            self.header[at.SCAN] = scanner().address
        if self._phases[:, at.P_LOGGED].any():
            self.header[at.LOG] = logger().address

    def _write_column(self, row: Ints, species: str, name: str) -> None:
        herd, strategy = self.herds[species], self._program.strategy
        row[[at.TYPE, at.DATA]] = TYPES[strategy.types[species, name]], address(herd.columns[name])
        target = herd.species.attributes[name].target
        row[at.REFERS] = list(self.herds).index(target) if target else -1
        row[at.COUNTS] = address(herd.counts[name]) if name in herd.counts else 0
        row[at.CHAINED] = bool(herd.grid and name in herd.species.position) or any(name in c[1:] for c in herd.chains)
        if roster := herd.rosters.get(name):
            row[[at.MEMBERS, at.RANKS, at.STARTS]] = [address(a) for a in (roster.members, roster.ranks, roster.starts)]
            row[at.CODES] = len(roster.starts) - 2

    def _write_chain(self, row: Ints, chain: Chain) -> None:
        herd = self.herds[chain.species]
        links, is_grid = herd.chains[chain], chain.attribute == GRID
        x, y = (herd.species.position * 2)[:2] if is_grid else (chain.attribute,) * 2
        arrays = {at.HEADS: links.heads, at.NODES: links.nodes, at.KEYS: links.keys, at.MOVES: links.moves}
        arrays |= {
            at.GEOMETRY: links.geometry,
            at.X: herd.columns[x],
            at.Y: herd.columns[y],
            at.PLACES: herd.columns[HERE],
        }
        for field, name in ((at.REFERENCE, chain.attribute), (at.GATE, chain.gate)):
            arrays |= {field: self._column_rows[self._columns.index((chain.species, name))]} if name else {}
        row[list(arrays)] = [address(array) for array in arrays.values()]
        row[[at.C_SPECIES, at.SIDE]] = list(self.herds).index(chain.species), links.side if is_grid else 0
        row[at.C_TYPE] = TYPES[self._program.strategy.types[chain.species, x]]
        row[at.STALE], links.is_stale = row[at.STALE] | links.is_stale, False

    def _arrays(self) -> dict[object, Callable[..., Array]]:
        """For each kind of need, its array."""
        herds, program = self.herds, self._program

        def chain_row(chain: Chain) -> Array:
            return np.asarray(self._chain_rows[self._chains.index(chain)])

        def part_of_chain(part: str) -> Callable[[Chain], Array]:
            return lambda chain: getattr(herds[chain.species].chains[chain], part)

        return {
            "header": lambda: self.header,
            "counts": lambda: self._counts,
            "variables": lambda: self.variables,
            "results": lambda: self.results,
            "table": lambda name: program.tables[name],
            "running sums": lambda name: program.running_sums[name],
            "places": lambda *family: self._places[family],
            "due": lambda label: self.due[self.number[label] :],
            "species": lambda name: herds[name].row,
            "stale": lambda name: chain_row(Chain(name, GRID))[at.STALE :] if herds[name].grid else self._spare,
            "column": lambda species, name: herds[species].columns[name],
            "counts of": lambda column: herds[column[0]].counts[column[1]],
            "pool": lambda *column: self.pools[column].words,
            "pool bounds": lambda *column: self.pools[column].bounds,
            "starts": lambda column: herds[column[0]].rosters[column[1]].starts,
            "members": lambda column: herds[column[0]].rosters[column[1]].members,
            "chain": chain_row,
            **{part: part_of_chain(part) for part in ("heads", "nodes", "keys", "geometry")},
        }

    def _argument(self, need: Need, unit: int, arrays: Mapping[object, Callable[..., Array]]) -> int:
        match need:
            case ("constants",):
                return address(self._program.constants[unit])
            case ("doubts",):
                return address(self._program.doubts[unit])
            case ("may sweep",):
                return not any(act.label in self._watched for block in self._program.phases[unit] for act in block.acts)
            case "rule", str(label):
                return self.number[label]
            case "logged", str(label):
                return label in self.logged
            case "site", str(site):
                return int(key_of(site).astype(np.int64))
            case "pool head", str(species), str(name):
                return self.pools[species, name].head
        return address(arrays[need[0]](*need[1:]))


def _pools(plan: Plan) -> dict[tuple[str, str], Pool]:
    filled = {
        (name, each.name): np.zeros(len(plan.values.index(each.key)) if each.key else 1, bool)
        for name, species in plan.system.species.items()
        for each in species.attributes.values()
        if each.members
    }
    for act in (act for act in plan.system.cohorts if act.roll):
        from psystem.engine.individuals.load import find_columns  # it imports Arrow

        for name, columns in find_columns(plan, act).items():
            if (parts := filled.get((act.changes[0].species, name))) is not None:
                parts[list(columns)] = True
    return {column: Pool(parts) for column, parts in filled.items()}


def counted_firings(plan: Plan) -> set[str]:
    """The labels that observables ask about."""
    return {label for what in plan.tallies.of if isinstance(what, ir.Firings) for label in what.labels}
