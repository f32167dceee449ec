"""The Python values that a caller may give for a setting: numbers, dates, arrays, and tables with labels."""

from __future__ import annotations

import csv
import datetime
import decimal
import hashlib
import io
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psystem.base import atomic, files
from psystem.base.errors import UsageError

_TWO_READINGS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_KINDS = "give a number, a date, a text, a path, an array, a dict, a Series, a DataFrame or a NetworkX graph"


class Frame:
    """A DataFrame, or the keys and values of a Series or a dict. It goes to the one reader of tables as a CSV file."""

    def __init__(
        self, name: str, table: Any, keys: int | None = None, *, is_numbered: bool = False, across: object = None
    ) -> None:
        """If it `is_numbered`, its first column is keys, or else the old numbers of rows that were filtered.

        `across` is what the user has called the headings together.
        """
        self._table, self.keys, self._is_numbered, self._across = table, keys, is_numbered, str(across).casefold()
        for _, column in list(table.items())[keys or 1 :]:
            for text in column if column.dtype.kind == "O" else ():
                if isinstance(text, str) and _TWO_READINGS.fullmatch(text):
                    raise UsageError(f'the text "{text}" for `{name}` has two readings\nhint: make it a number first')
        digest = hashlib.sha256(self._text(list(table.columns)).encode()).hexdigest()
        stem = re.sub(r"\W+", "_", name).strip("_") if "[" in name else name  # of a cell
        self.name = f"{stem}-{digest[:10]}{files.FRAME}"

    def _text(self, header: Sequence[object]) -> str:
        table = self._table.iloc[:, len(self._table.columns) - len(header) :]
        text: str = table.to_csv(index=False, header=list(map(str, header)), lineterminator="\n")
        return f"sep=,\n{text}"

    def path(self, keys: Sequence[str] = (), value: str = "") -> Path:
        """Levels of keys go by their names if those are these headings, and else by their order."""
        header = list(self._table.columns)
        known = {key.casefold(): key for key in keys}
        if len(keys) == 2 and self._across in known and header[0] == "":
            header[0] = next(key for key in keys if key != known[self._across])
        elif self._is_numbered and (not keys or {*keys, "date"} & {*header}):
            header = header[1:]
        if self.keys is not None and value:
            if self.keys != len(keys):
                message = f"the values for `{value}` have {self.keys} keys each, and it has {len(keys)}"
                raise UsageError(f"{message}\nhint: its keys are {', '.join(keys)}")
            named = [known.get(str(each).casefold()) if each not in keys else each for each in header[:-1]]
            others = iter(key for key in keys if key not in named)
            header = [*(each or next(others) for each in named), value]
        return _saved(self._text(header).encode(), self.name)


class Graph(Frame):
    """A NetworkX graph. It goes to the reader as two Arrow streams of texts: its nodes, and then its edges."""

    def __init__(self, name: str, graph: Any) -> None:
        import pyarrow as pa

        ids = {node: _node_id(node) for node in graph}
        if len(owners := {text: node for node, text in ids.items()}) < len(ids):
            node = next(node for node, text in ids.items() if owners[text] is not node)
            message = f"the nodes {node!r} and {owners[ids[node]]!r} of the graph for `{name}` would have one id"
            raise UsageError(f"{message}\nhint: rename one, with `networkx.relabel_nodes`")
        nodes, edges = [data for _, data in graph.nodes(data=True)], list(graph.edges(data=True))
        ends = {heading: [ids[edge[at]] for edge in edges] for at, heading in enumerate(("source", "target"))}
        sink = pa.BufferOutputStream()
        for columns, rows in (({"id": list(ids.values())}, nodes), (ends, [edge[2] for edge in edges])):
            taken = {*columns}
            for key in dict.fromkeys(key for row in rows for key in row):
                heading = f"{key} attribute" if str(key) in taken else str(key)
                columns[heading] = [_graph_cell(row.get(key)) for row in rows]
            table = pa.table({heading: pa.array(cells, pa.string()) for heading, cells in columns.items()})
            with pa.ipc.new_stream(sink, table.schema) as stream:
                stream.write_table(table)
        self._contents, self.keys = sink.getvalue().to_pybytes(), None
        self.name = (
            f"{re.sub(r'[^0-9A-Za-z]+', '_', name)}-{hashlib.sha256(self._contents).hexdigest()[:10]}{files.GRAPH}"
        )

    def path(self, keys: Sequence[str] = (), value: str = "") -> Path:
        if value:
            hint = "give it for a `path`, and write `initial Edge(source, target) from` that path"
            raise UsageError(f"`{value}` cannot be set to a graph\nhint: {hint}")
        return _saved(self._contents, self.name)


def _node_id(node: object) -> str:
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, tuple | frozenset):  # the order of a set differs between processes
        parts = map(_node_id, node)
        return f"({', '.join(parts if isinstance(node, tuple) else sorted(parts))})"
    return str(node).strip() or repr(node)


def _graph_cell(value: object) -> str:
    """A list of nodes is their ids with spaces between them."""
    if isinstance(value, list):
        return " ".join(map(_node_id, value))
    return _node_id(value) if isinstance(value, tuple) else files.as_cell(value)


class Inline(str):
    """A scenario that was given as a dict. As a text it is the scenario's name."""

    values: Mapping[str, object]


def inline(values: Mapping[str, object]) -> Inline:
    taken = {str(name): taken_in(str(name), value) for name, value in values.items()}
    scenario = Inline(", ".join(f"{name}={spell(name, value)}" for name, value in taken.items()) or "default")
    scenario.values = taken
    return scenario


def taken_in(name: str, value: Any) -> object:
    """What has labels becomes a `Frame`. A Series or a DataFrame that has none is an array."""
    if any(
        each.__module__.partition(".")[0] == "networkx" and each.__name__ == "Graph" for each in type(value).__mro__
    ):
        return Graph(name, value)
    if not (isinstance(value, Mapping) or type(value).__module__.partition(".")[0] in ("pandas", "xarray")):
        return value
    import pandas as pd

    if hasattr(value, "dims"):
        is_labelled = value.dims and all(each in value.coords for each in value.dims)
        is_bare = value.ndim < 2 or value.dims == tuple(f"dim_{at}" for at in range(value.ndim))
        if not is_labelled and (value.indexes or not is_bare):
            hint = "give each its coordinates, or pass `.values` in the order of the table's indices"
            raise UsageError(f"not every dimension of the array for `{name}` has labels\nhint: {hint}")
        value = value.to_series() if is_labelled else value.to_numpy()
    if isinstance(value, Mapping):
        rows = list(_entries(value))
        if len({*map(len, rows)}) != 1:
            raise UsageError(
                f"the dict for `{name}` is empty, or uneven\nhint: give each value the same number of keys"
            )
        return Frame(name, pd.DataFrame(rows), len(rows[0]) - 1)
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value.to_numpy() if isinstance(value, pd.Index) else value

    def is_plain(index: Any) -> bool:
        return isinstance(index, pd.RangeIndex) and index.name is None and (index.start, index.step) == (0, 1)

    if is_plain(value.index) and (isinstance(value, pd.Series) or is_plain(value.columns)):
        return value.to_numpy()
    if isinstance(value, pd.Series):
        return Frame(name, value.rename(" value").reset_index(), value.index.nlevels)
    if is_plain(value.index):
        return Frame(name, value)
    names = [each or "" for each in value.index.names]
    is_numbered = names == [""] and value.index.dtype.kind == "i"
    table = value.reset_index(names=names, allow_duplicates=True)
    return Frame(name, table, is_numbered=is_numbered, across=value.columns.name)


def _entries(values: Mapping[Any, Any]) -> Iterator[tuple[Any, ...]]:
    for key, value in values.items():
        keys = key if isinstance(key, tuple) else (key,)
        yield from ((*keys, *rest) for rest in (_entries(value) if isinstance(value, Mapping) else [(value,)]))


def rows_file(name: str, values: object) -> Path:
    """An array as a file without a header, such as an edge list or a matrix."""
    if (rows := np.asarray(values, object)).ndim != 2:
        raise UsageError(f"`{name}` is a path\nhint: give a file, a DataFrame, a graph, or rows of one length")
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(files.as_cell, row) for row in rows)
    contents = text.getvalue().encode()
    return _saved(contents, f"{name}-{hashlib.sha256(contents).hexdigest()[:10]}{files.FRAME}")


def _saved(contents: bytes, name: str) -> Path:
    path = files.scratch_folder() / hashlib.sha256(contents).hexdigest()[:16] / name
    if not files.is_file(path):
        path.parent.mkdir(exist_ok=True)
        atomic.write_bytes(path, contents)
    return path


def is_array(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def spell(name: str, value: object) -> str:
    """A Python value as it would be written after `--set NAME=`."""
    if isinstance(value, np.ndarray) and not value.ndim and value is not np.ma.masked:
        value = value[()]
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, Frame):
        return value.name
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)[:10]
    if isinstance(value, numbers.Integral | np.bool_) and not isinstance(value, np.timedelta64):
        return str(int(value))
    if isinstance(value, float | np.floating | numbers.Rational | decimal.Decimal) and not isinstance(
        value, np.timedelta64
    ):
        if math.isnan(value):
            raise UsageError(f"`{name}` cannot be set to NaN\nhint: give a number for each value")
        return repr(float(value))
    if is_array(value):
        return ", ".join(spell(name, item) for item in _items(name, value))
    raise UsageError(f"`{name}` cannot be set to a {type(value).__name__}\nhint: {_KINDS}")


def _items(name: str, values: Any) -> Iterator[object]:
    if len({np.shape(np.asarray(each, object)) for each in values}) > 1:
        raise UsageError(f"the rows of `{name}` differ in length\nhint: give each row a value for each column")
    for each in np.asarray(values) if isinstance(values, np.matrix) else values:
        yield from _items(name, each) if is_array(each) else [each]
