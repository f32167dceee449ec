"""Tables as Parquet files."""

from __future__ import annotations

import json
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet

from psystem.base.arrays import Array, Table
from psystem.results.record import Record

KEY = b"psystem"  # of the record, in the file's metadata


def write_parquet(stream: BinaryIO, table: Table, record: Record) -> None:
    """The table is gone through twice, because a column may be empty, or whole, in its first chunks."""
    kinds: dict[str, set[Any]] = {}
    for chunk in table():
        for name, values in chunk.items():
            kinds.setdefault(name, set()).add(_column(values).type)
    schema = pa.schema({name: _common(found) for name, found in kinds.items()}, {KEY: json.dumps(record)})
    with pyarrow.parquet.ParquetWriter(stream, schema, compression="zstd", write_page_checksum=True) as writer:
        for chunk in table():
            writer.write_table(pa.table([_column(chunk[each.name]).cast(each.type) for each in schema], schema=schema))


def _column(values: Array) -> Any:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # texts among numbers
        return pa.array([None if each is None else str(each) for each in values])


def _common(kinds: set[Any]) -> Any:
    kinds = kinds - {pa.null()}
    if len(kinds) == 1:
        return kinds.pop()
    if not kinds or pa.string() in kinds:
        return pa.string()
    return pa.int64() if all(map(pa.types.is_integer, kinds)) else pa.float64()
