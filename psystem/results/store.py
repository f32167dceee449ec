"""Results as CSV files, each with its record beside it. docs/formats.md describes them."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import TextIO

from psystem.base.errors import UsageError
from psystem.results import atomic
from psystem.results.record import Record

Rows = Iterable[Sequence[object]]

_FORMULA = re.compile(r"(?!-[0-9]+$)[=+\-@\t\r']")


def as_text(label: str) -> str:
    """A label that a spreadsheet will not take for a formula."""
    return f"'{label}" if _FORMULA.match(label) else label


def check_targets(paths: Sequence[Path], inputs: Sequence[Path]) -> None:
    for path in paths:
        if path.suffix.lower() != ".csv":
            raise UsageError(f"cannot write {path}: results are written as CSV\nhint: end the name with .csv")
    atomic.check_targets([*paths, *map(record_path, paths)], inputs)


def record_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def write(tables: Mapping[Path, tuple[str, Rows]], record: Record) -> None:
    """Each table is its kind and its rows, the header first."""
    writers: dict[Path, atomic.Writer] = {}
    for path, (kind, rows) in tables.items():
        writers |= _writers(path, rows, {**record, "table": kind})
    atomic.write_all(writers)


def _writers(path: Path, rows: Rows, record: Record) -> dict[Path, atomic.Writer]:
    digest = hashlib.sha256()

    def write_rows(stream: TextIO) -> None:
        for chunk in _chunks(iter(rows)):
            stream.write(chunk)
            digest.update(chunk.encode())

    def write_record(stream: TextIO) -> None:
        stream.write(json.dumps({**record, "csv_sha256": digest.hexdigest()}, indent=2, ensure_ascii=False) + "\n")

    return {path: write_rows, record_path(path): write_record}


def _chunks(rows: Iterator[Sequence[object]]) -> Iterator[str]:
    while True:
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(islice(rows, 10_000))
        if not buffer.tell():
            return
        yield buffer.getvalue()
