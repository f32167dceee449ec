"""Writes the tables of `layout`. That is done again whenever an array has moved."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from psystem.base.arrays import Array, Ints, key_of
from psystem.compile.plan import Plan
from psystem.engine.individuals import layout as at
from psystem.engine.individuals.compiler import compile_unit, scanner
from psystem.engine.individuals.herd import GRID, TYPES, Herd, address
from psystem.engine.individuals.program import Program
from psystem.engine.individuals.source import Need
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
        self.herds = {name: self._herd(name, row) for name, row in zip(everyone, self.species, strict=True)}
        self._columns = [(name, attribute) for name in everyone for attribute in everyone[name].attributes]
        self._chains = [(name, chain) for name, herd in self.herds.items() for chain in herd.chains]
        self.number = {act.label: number for number, act in enumerate(acts)}
        self.fired = np.zeros((len(acts), len(plan.environments)), np.int64)
        self.matched, self.due = np.zeros(len(acts), np.int64), np.zeros(len(acts), np.int64)
        self.variables, self.results = np.zeros(64), np.zeros(len(plan.environments))
        self._watched = {*watched, *logged}
        self._places = {(t.family, t.region): plan.family_places(t) for t in plan.handled}
        self._spare = np.zeros(1, np.int64)
        self._list_rules(logged)
        self.functions = [compile_unit(unit.text) for unit in program.units]
        self.arguments = [np.zeros(len(unit.needs), np.int64) for unit in program.units]
        self._phases = np.zeros((len(program.phases), at.PHASE_SIZE), np.int64)
        self._column_rows = np.zeros((len(self._columns), at.COLUMN_SIZE), np.int64)
        self.chain_rows = np.zeros((len(self._chains), at.CHAIN_SIZE), np.int64)

    def _herd(self, name: str, row: Ints) -> Herd:
        def wanted(word: str) -> set[str]:
            columns: list[Any] = [need[1] for need in self._program.needs if need[0] == word]
            return {attribute for species, attribute in columns if species == name}

        species = self._plan.system.species[name]
        # References to individuals that can be removed are chained too, so that they can be set to none.
        fragile = {each.name for each in species.attributes.values() if each.target in self._plan.schedule.mortal}
        return Herd(species, row, wanted("starts"), wanted("heads") | fragile)

    def _list_rules(self, logged: Collection[str]) -> None:
        names = list(self.herds)

        def species(who: Who | None) -> int:
            return names.index(who.species) if who else -1

        operations: list[tuple[int, int, int]] = []
        rules, self.width = [], 1
        for bit, act in (
            (bit, act) for phase in self._program.phases for bit, b in enumerate(phase, 1) for act in b.acts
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
            claim = 1 if act.competes else 1 << bit
            rules.append(
                (
                    species(act.subject),
                    species(act.partner),
                    claim,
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
        for row, (name, chain) in zip(self.chain_rows, self._chains, strict=True):
            self._write_chain(row, self.herds[name], chain)
        for row, (name, attribute) in zip(self._column_rows, self._columns, strict=True):
            herd = self.herds[name]
            row[[at.TYPE, at.DATA]] = (
                TYPES[herd.species.attributes[attribute].storage],
                address(herd.columns[attribute]),
            )
            chain = GRID if attribute in herd.species.position else attribute
            row[at.CHAIN] = self._chains.index((name, chain)) if chain in herd.chains else -1
            if roster := herd.rosters.get(attribute):
                row[[at.MEMBERS, at.RANKS, at.STARTS]] = [
                    address(a) for a in (roster.members, roster.ranks, roster.starts)
                ]
                row[at.CODES] = len(roster.starts) - 2
        for name, herd in self.herds.items():
            first = self._columns.index((name, next(iter(herd.columns))))
            herd.row[[at.FIRST_COLUMN, at.END_COLUMN]] = first, first + len(herd.columns)
        for number, (unit, arguments) in enumerate(zip(self._program.units, self.arguments, strict=True)):
            arguments[:] = [self._argument(need, number) for need in unit.needs]
        for number, (row, phase) in enumerate(zip(self._phases, self._program.phases, strict=True)):
            act = phase[0].acts[0]
            is_cohort = bool(act.amount and not act.subject)
            row[[at.FUNCTION, at.ARGUMENTS, at.ORDERED]] = (
                self.functions[number].address,
                address(self.arguments[number]),
                is_cohort,
            )
        tables = {
            at.PHASES: self._phases,
            at.RULES: self.rules,
            at.OPERATIONS: self.operations,
            at.SPECIES: self.species,
        }
        tables |= {at.COLUMNS: self._column_rows, at.CHAINS: self.chain_rows, at.MAILBOX: self.mailbox}
        for field, array in {**tables, at.FIRED: self.fired, at.MATCHED: self.matched, **buffers}.items():
            self.header[field] = address(array)
        self.header[[at.CHAIN_COUNT, at.WIDTH]] = len(self._chains), self.width
        if any(GRID in herd.chains for herd in self.herds.values()):
            self.header[at.SCAN] = scanner().address

    def _write_chain(self, row: Ints, herd: Herd, name: str) -> None:
        chain, names = herd.chains[name], list(self.herds)
        coordinates = (herd.species.position * 2)[:2] if name == GRID else (name, name)
        target = "" if name == GRID else herd.species.attributes[name].target
        if target:
            self.herds[target].make_room_for_referrers(chain)
        arrays = {at.HEADS: chain.heads, at.NODES: chain.nodes, at.KEYS: chain.keys, at.MOVES: chain.moves}
        arrays[at.PLACES] = herd.columns[HERE]
        arrays |= {at.GEOMETRY: chain.geometry, at.X: herd.columns[coordinates[0]], at.Y: herd.columns[coordinates[1]]}
        row[list(arrays)] = [address(array) for array in arrays.values()]
        row[[at.C_SPECIES, at.TARGET]] = names.index(herd.species.name), names.index(target) if target else -1
        row[at.SIDE], row[at.STALE], chain.is_stale = 0 if target else chain.side, row[at.STALE] | chain.is_stale, False

    def _argument(self, need: Need, unit: int) -> int:
        herds, program = self.herds, self._program

        def stale(species: str) -> Array:
            return (
                self.chain_rows[self._chains.index((species, GRID)), at.STALE :]
                if GRID in herds[species].chains
                else self._spare
            )

        arrays: dict[object, Callable[..., Array]] = {
            "header": lambda: self.header,
            "counts": lambda: self._counts,
            "constants": lambda: program.constants[unit],
            "variables": lambda: self.variables,
            "results": lambda: self.results,
            "table": lambda name: program.tables[name],
            "places": lambda *family: self._places[family],
            "due": lambda label: self.due[self.number[label] :],
            "species": lambda name: herds[name].row,
            "stale": stale,
            "column": lambda species, name: herds[species].columns[name],
            "starts": lambda column: herds[column[0]].rosters[column[1]].starts,
            "members": lambda column: herds[column[0]].rosters[column[1]].members,
            "chain": lambda chain: self.chain_rows[self._chains.index(chain)],
            **{
                part: lambda c, part=part: getattr(herds[c[0]].chains[c[1]], part)
                for part in ("heads", "nodes", "keys", "geometry")
            },
        }
        match need:
            case ("may sweep",):
                return not any(act.label in self._watched for block in program.phases[unit] for act in block.acts)
            case "rule", str(label):
                return self.number[label]
            case "site", str(site):
                return int(key_of(site).astype(np.int64))
        return address(arrays[need[0]](*need[1:]))


def counted_firings(plan: Plan) -> set[str]:
    """The labels that observables ask about."""
    return {label for what in plan.tallies.of if isinstance(what, ir.Firings) for label in what.labels}
