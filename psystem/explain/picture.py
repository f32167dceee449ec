"""The flow between objects as a Matplotlib figure, in layers from top to bottom (Sugiyama's method)."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from itertools import pairwise
from pathlib import Path as FilePath
from statistics import fmean

import networkx as nx
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from psystem.base.errors import listing
from psystem.explain.flow import conserved, first_states, flows
from psystem.ir.system import System

Point = tuple[float, float]
_ROW = 0.85  # inches, like all lengths here
_FORWARD, _BACK = "#33495f", "#c4692b"


def picture(system: System, only: Collection[str] = ()) -> Figure:
    graph = flows(system, only or conserved(system))
    graph.remove_nodes_from(list(nx.isolates(graph)) if graph.edges and not only else [])
    starts = [system.families[term.family].name for rewrite in system.initial for term in rewrite.makes]
    layers, routes = _layers(graph, [*starts, *(name for name in graph if name in first_states(system))])
    at = _positions(layers, routes)
    left, right = min((x for x, _ in at.values()), default=0) - 1.4, max((x for x, _ in at.values()), default=0) + 1.4
    top, bottom = 0.9, -_ROW * (len(layers) - 1) - 0.4

    with rc_context({"text.parse_math": False}):
        figure = Figure((right - left, top - bottom))
        axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
        axes.set_axis_off()
        axes.text((left + right) / 2, 0.55, FilePath(system.sources[0].name).name, ha="center", fontsize=12)
        for name in graph:
            fill = "#dbe9f6" if graph.out_degree(name) else "#e4e4e4"
            axes.text(*at[name], name, ha="center", va="center", bbox={"boxstyle": "round", "fc": fill, "ec": _FORWARD})
        spots: list[tuple[float, float, float]] = []  # of the labels, each with half its width
        for (source, product), route in sorted(routes.items(), key=lambda item: len(item[1])):
            points = [at[node] for node in route]
            down = 1 if points[0][1] > points[-1][1] else -1
            shift, colour = (0, _FORWARD) if down > 0 else (0.09, _BACK)
            points[0] = points[0][0] + shift, points[0][1] - 0.13 * down
            points[-1] = points[-1][0] + shift, points[-1][1] + 0.13 * down
            axes.add_patch(
                FancyArrowPatch(path=_curve(points), arrowstyle="-|>", mutation_scale=9, color=colour, lw=0.7)
            )
            labels = listing(graph[source][product]["labels"], 3).replace(", ", "\n").replace("\n...\n", "...\n")
            width = 0.05 + 0.028 * max(map(len, labels.split()))
            spots.append((*_free_spot(points, width, spots), width))
            style = {"fc": "white", "ec": "none", "pad": 0.5, "alpha": 0.85}
            axes.text(*spots[-1][:2], labels, ha="center", va="center", fontsize=6, color=colour, bbox=style)
    return figure


def _layers(
    graph: nx.DiGraph[str], starts: list[str]
) -> tuple[list[list[Hashable]], dict[tuple[str, str], list[Hashable]]]:
    """The nodes of each layer, and each edge's route, which has a bend in every layer that it passes."""
    distance: dict[str, int] = {}
    for root in (name for name in (*starts, *graph) if name in graph and name not in distance):
        distance = {**nx.single_source_shortest_path_length(graph, root), **distance}
    # Edges that would close a cycle are turned around, those that lead back furthest first.
    acyclic: nx.DiGraph[str] = nx.DiGraph()
    acyclic.add_nodes_from(graph)
    for source, product in sorted(graph.edges, key=lambda edge: distance[edge[0]] - distance[edge[1]]):
        acyclic.add_edge(*((product, source) if nx.has_path(acyclic, product, source) else (source, product)))
    level = {name: depth for depth, names in enumerate(nx.topological_generations(acyclic)) for name in names}
    for name in reversed(list(nx.topological_sort(acyclic))):
        if acyclic.out_degree(name) > acyclic.in_degree(name):
            level[name] = min(level[other] for other in acyclic[name]) - 1
    layers: list[list[Hashable]] = [
        [name for name in graph if level[name] == depth] for depth in range(max(level.values(), default=0) + 1)
    ]
    routes: dict[tuple[str, str], list[Hashable]] = {}
    for source, product in graph.edges:
        step = 1 if level[product] > level[source] else -1
        bends = [(source, product, depth) for depth in range(level[source] + step, level[product], step)]
        routes[source, product] = [source, *bends, product]
        for bend in bends:
            layers[bend[2]].append(bend)
    return layers, routes


def _positions(layers: list[list[Hashable]], routes: dict[tuple[str, str], list[Hashable]]) -> dict[Hashable, Point]:
    """Each node moves, sweep by sweep, toward the mean of its neighbours."""
    links: nx.Graph[Hashable] = nx.Graph(pair for route in routes.values() for pair in pairwise(route))
    x = {node: float(at) for layer in layers for at, node in enumerate(layer)}
    depth = {node: at for at, layer in enumerate(layers) for node in layer}

    def room(node: Hashable) -> float:
        return 0.3 + 0.045 * len(node) if isinstance(node, str) else 0.13

    for sweep in range(60):
        side = (1 if sweep % 2 else -1) if sweep < 40 else 0
        for layer in filter(None, layers[:: -side or 1]):
            near = {n: [x[m] for m in links.adj.get(n, ()) if side in (0, depth[m] - depth[n])] for n in layer}
            wanted = {node: fmean(near[node] or [x[node]]) for node in layer}
            layer.sort(key=wanted.__getitem__)
            # Pushing apart from either end, and taking the mean, keeps the layer centred on what it wants.
            from_left, from_right = dict(wanted), dict(wanted)
            for one, other in pairwise(layer):
                from_left[other] = max(wanted[other], from_left[one] + room(one) + room(other))
            for other, one in pairwise(layer[::-1]):
                from_right[one] = min(wanted[one], from_right[other] - room(one) - room(other))
            x |= {node: (from_left[node] + from_right[node]) / 2 for node in layer}
    return {node: (x[node], -_ROW * depth[node]) for node in x}


def _curve(points: list[Point]) -> Path:
    vertices = points[:1]
    for (x, y), (next_x, next_y) in pairwise(points):
        vertices += [(x, (y + next_y) / 2), (next_x, (y + next_y) / 2), (next_x, next_y)]
    return Path(vertices, [Path.MOVETO] + [Path.CURVE4] * (len(vertices) - 1))


def _free_spot(points: list[Point], width: float, taken: list[tuple[float, float, float]]) -> Point:
    """A place on a curve for its label: the first that is clear of the other labels, or else the clearest."""

    def clearance(spot: Point) -> float:
        return min([1.0, *(max(abs(spot[0] - x) / (width + w), abs(spot[1] - y) / 0.17) for x, y, w in taken)])

    spots = list(points[1:-1])
    for (x, y), (next_x, next_y) in pairwise(points):
        for t in (0.5, 0.72, 0.28, 0.82):
            spots.append((x + (next_x - x) * t * t * (3 - 2 * t), y + (next_y - y) * (1.5 * t * (1 - t) + t**3)))
    return max(spots, key=clearance)
