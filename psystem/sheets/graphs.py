"""The file in which a NetworkX graph goes to the readers and to workers: two Arrow streams of texts."""

from __future__ import annotations

from pathlib import Path

import pyarrow as pa

from psystem.base import files
from psystem.base.errors import ModelError, Span
from psystem.sheets.roll import HeldRoll
from psystem.sheets.sheet import Expected


class GraphRoll(HeldRoll):
    """The edges, with their ends in the first two columns; or the nodes, with their ids in the first."""

    def __init__(self, path: Path, expected: Expected, *, of_edges: bool) -> None:
        self.of_edges, stream = of_edges, pa.BufferReader(path.read_bytes())
        try:
            nodes, edges = (pa.ipc.open_stream(stream).read_all() for _ in range(2))
        except (pa.ArrowException, OSError):
            raise ModelError("bad-file", Span.of_file(path), "this is not a graph", "give the graph again") from None
        table, self.nodes = edges if of_edges else nodes, nodes.column(0).combine_chunks()
        columns = [each.combine_chunks() for each in table.columns]
        super().__init__(path, expected, table.column_names, columns, Span.of_file(Path(path.name)))
        self.head.account.remarks.append("its edges" if of_edges else "its nodes")


def is_graph(path: Path) -> bool:
    return path.name.endswith(files.GRAPH)
