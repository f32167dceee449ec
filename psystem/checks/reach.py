"""Objects that are never made or never taken, and rules that never fire."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import networkx as nx
import numpy as np

from psystem.base.arrays import Bools, Ints, gather, spread
from psystem.base.errors import Diagnostic, listing, warning
from psystem.checks.net import Net
from psystem.compile.ground import Ground, Items
from psystem.ir.model import CHARGES, ENVIRONMENT, Rule


class Reach:
    """Everything that can happen if no object ever runs out. Objects with a name in `unsure` may come from anywhere."""

    def __init__(self, net: Net, unsure: Collection[str]) -> None:
        self._net, self._plan = net, (plan := net.plan)
        self._unsure = np.zeros(len(plan.codes), np.bool_)
        for shelf in plan.catalogue.shelves.values():
            self._unsure[plan.catalogue.rows_of(shelf, plan.codes)] = shelf.name in unsure
        self._present = net.at_start | self._unsure
        self._charges = net.initial_charges() | [7 * (region.label in unsure) for region in plan.system.regions]
        self._ever_made = self._present.copy()
        made = spread(np.diff(net.of_block))[0] * len(plan.codes) + net.product
        taken = spread(np.diff(plan.blocks.first))[0] * len(plan.codes) + plan.blocks.place
        self._ever_made[net.product[~np.isin(made, taken)]] = True  # giving an object back does not make it
        live = np.zeros(len(plan.blocks), np.bool_)
        while (new := (found := net.live(self._present, self._charges))[~live[found]]).size:
            live[new] = True
            self._present[net.product[gather(net.of_block, new)[1]]] = True
            np.bitwise_or.at(self._charges, plan.blocks.membrane[new], net.asks[new])
        self._fires: Bools = live[plan.blocks.of_rule] & net.possible

    def never_fired(self) -> Iterator[Diagnostic]:
        rules = self._plan.rules
        fires = np.bincount(rules.statement, self._fires, len(rules.grounds)) > 0
        # One line of P-Lingua may be many statements. It is dead only if they all are.
        alive = {ground.statement.span for ground, does in zip(rules.grounds, fires, strict=True) if does}
        dead = [ground for ground in rules.grounds if ground.statement.span not in alive]
        dead = sorted(
            {ground.statement.span: ground for ground in reversed(dead)}.values(), key=lambda g: g.statement.span.start
        )
        causes = self._causes(dead)
        roots = [ground for ground in dead if not causes.in_degree(ground.statement.label)]
        explained = {label for root in roots for label in nx.descendants(causes, root.statement.label)}
        named: set[tuple[str, int]] = set()
        for ground in dead:
            rule = ground.statement
            if rule.label in explained:
                continue
            unmade = self._missing(ground, self._ever_made)
            if unmade and (unmade.term.family, unmade.term.region) not in named:
                named.add((unmade.term.family, unmade.term.region))
                message = f"{self._describe(self._net.places(unmade))} is taken by {rule.label}, but never made there"
                yield warning(
                    "never-made", unmade.term.span, message, "check its name and place, or add the rule that makes it"
                )
            followers = [g.statement.label for g in dead if g.statement.label in nx.descendants(causes, rule.label)]
            also = f"; without it, neither can {listing(followers, 20)}" if followers else ""
            yield warning(
                "never-fires",
                rule.span,
                f"{rule.label} can never fire: {self._why(ground)}{also}",
                "correct it, or remove it",
            )

    def _causes(self, dead: list[Ground[Rule]]) -> nx.DiGraph[str]:
        """An edge leads from a dead rule to each that waits for its products."""
        graph: nx.DiGraph[str] = nx.DiGraph()
        graph.add_nodes_from(ground.statement.label for ground in dead)
        for ground in dead:
            if not self._missing(ground, self._ever_made) and (wanted := self._missing(ground, self._present)):
                key = wanted.term.family, wanted.term.region
                makers = (
                    g for g in dead if g is not ground and key in ((t.family, t.region) for t in g.statement.makes)
                )
                graph.add_edges_from((maker.statement.label, ground.statement.label) for maker in makers)
        return graph

    def _missing(self, ground: Ground[Rule], there: Bools) -> Items | None:
        """A term of the left side none of whose objects is `there`."""
        for items in ground.takes:
            needed = self._net.places(items)[items.counts(self._plan.values) > 0]
            if needed.size and not there[needed].any():
                return items
        return None

    def _why(self, ground: Ground[Rule]) -> str:
        rule = ground.statement
        if not ground.scope.size:
            return "no values of its variables meet its conditions"
        if wanted := self._missing(ground, self._ever_made) or self._missing(ground, self._present):
            return f"there is never any {self._describe(self._net.places(wanted))}"
        if not self._charges[rule.membrane] >> rule.charge & 1:
            return f"membrane {self._plan.system.regions[rule.membrane].label} never has charge {CHARGES[rule.charge]}"
        return "its probability is 0 wherever its objects can be"

    def never_taken(self, ever: Bools | None) -> Iterator[Diagnostic]:
        """`ever` has the places that may be filled, given the order of events. Without it, only whole terms count."""
        plan, net = self._plan, self._net
        fine = net.taken | (self._unsure if ever is None else ~ever)
        fine[plan.blocks.place[gather(plan.blocks.first, np.flatnonzero(net.asks))[1]]] = True
        starts = [(items, "is there at the start", items.owner >= 0) for each in plan.starts for items in each.makes]
        for lottery in plan.lotteries:
            fine[[] if lottery.takes is None else lottery.takes // len(plan.environments)] = True
        made = [
            (items, f"is made by {ground.statement.label}", self._fires[start + items.owner])
            for ground, start in zip(plan.rules.grounds, plan.rules.of_statement, strict=False)
            for items in ground.makes
        ]
        for items, how, rows in sorted([*made, *starts], key=lambda each: each[0].term.span.start):
            places = net.made(items, rows)
            stuck = places[~fine[places]]
            is_known = len(stuck) == len(places) or (ever is not None and items.codes is not None)
            if stuck.size and is_known and items.term.family not in plan.system.final:
                fine[stuck] = True
                name = plan.system.families[items.term.family].name
                hint = "add a rule that takes it" + (
                    "" if plan.system.loose else f", or declare an end state: `final {name}`"
                )
                yield warning(
                    "never-taken", items.term.span, f"{self._describe(stuck)} {how}, but no rule takes it", hint
                )

    def _describe(self, places: Ints) -> str:
        catalogue, places = self._plan.catalogue, np.unique(places)
        code = self._plan.codes[places[:1]]
        region = code[0] % len(catalogue.regions)
        where = "the environment" if region == ENVIRONMENT else f"membrane {catalogue.regions[region]}"
        others = f" (and {len(places) - 1:,} like it)" if len(places) > 1 else ""
        return f"`{catalogue.spell(code, labelled=True)[0]}`{others} in {where}"
