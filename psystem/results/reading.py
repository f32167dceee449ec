"""Reads a table that psystem wrote, with its record."""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
from pandas.api.types import is_string_dtype as is_text

from psystem.base import files
from psystem.base.errors import ModelError, ModelWarning, Span, UsageError
from psystem.base.timeline import STEP, UNITS
from psystem.results import parquet, store
from psystem.results.draws import restored_draws
from psystem.results.metrics import as_part
from psystem.results.observables import observables_of
from psystem.results.packing import pack
from psystem.results.record import FORMAT, FORMAT_VERSION, Record
from psystem.results.spool import Spool

_TEXTS = ("environment", "membrane", "object", "scenario", "metric", "term", "error")
_HINT = "give a file that psystem wrote, unchanged"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong in this block is the fault of the file."""
    try:
        yield
    except UsageError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OSError, pyarrow.ArrowException) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).strip().partition("\n")[0]
        raise ModelError("bad-file", Span.of_file(path), f"this is not a whole result: {cause}", _HINT) from None


def read_table(path: Path) -> tuple[pd.DataFrame, Record]:
    """The record is empty if the file has none."""
    if not files.is_file(path):
        raise UsageError(f"there is no file `{path}`\nhint: give one that was written with --out")
    with reading(path):
        with path.open("rb") as stream:
            is_parquet = stream.read(4) == b"PAR1"
        table, record = _parquet(path) if is_parquet or path.suffix.lower() == ".parquet" else _csv(path)
        if record and record["format"] != FORMAT:
            raise ValueError(f"its record is a {record['format']}")
        if record and record["format_version"] > FORMAT_VERSION:
            message = (
                f"this is version {record['format_version']} of the format, and this psystem reads {FORMAT_VERSION}"
            )
            raise ModelError("bad-file", Span.of_file(path), message, "upgrade psystem")
        if _has_dates(table, record):
            table["date"] = np.array(table["date"].tolist() if is_text(table["date"]) else table["date"], "M8[s]")
    return table, record


def _has_dates(table: pd.DataFrame, record: Record) -> bool:
    """Whether it was saved with them. An observable or an attribute named `date` has numbers or labels."""
    is_timed = record.get("table", "observables") in ("observables", "individuals", "events")
    if not is_timed or list(table.columns[-1:]) != ["date"] or table.empty:
        return False
    last = table["date"]
    return last.dtype.kind == "M" or (is_text(last) and bool(last.str.fullmatch(r"\d{4,}-\d\d-\d\d", na=False).all()))


def _parquet(path: Path) -> tuple[pd.DataFrame, Record]:
    with pyarrow.parquet.ParquetFile(path, page_checksum_verification=True) as file:
        return file.read().to_pandas(date_as_object=False), json.loads(
            (file.schema_arrow.metadata or {}).get(parquet.KEY, "{}")
        )


def _csv(path: Path) -> tuple[pd.DataFrame, Record]:
    beside = store.record_path(path)
    record = json.loads(beside.read_bytes()) if files.is_file(beside) else {}
    with path.open("rb") as stream:
        if record and hashlib.file_digest(stream, "sha256").hexdigest() != record["csv_sha256"]:
            warnings.warn(f"{path} has been changed since psystem wrote it", ModelWarning, stacklevel=2)
    texts = dict.fromkeys(_TEXTS[: None if record.get("table", "observables") != "observables" else 1], str)
    if record.get("table") in ("individuals", "events"):
        names = (name for kind in record.get("individuals", {}).values() for name in kind.get("texts", ()))
        texts |= {column: str for name in names for column in (name, f"new_{name}", f"partner_{name}")}
    exact: Any = {"float_precision": "round_trip"} if "float_precision" in signature(pd.read_csv).parameters else {}
    with warnings.catch_warnings(action="ignore"):  # later versions of pandas are exact unasked, and say so
        table: pd.DataFrame = pd.read_csv(
            path, dtype=texts, keep_default_na=False, na_values=[""], low_memory=False, **exact
        )
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].str.removeprefix("'")
    table = table.rename(columns=lambda name: name.removeprefix("'"))
    return table.fillna({"membrane": ""}) if record.get("table") == "final_state" else table, record


def as_runs(table: pd.DataFrame, record: Record, path: Path) -> tuple[Record, Spool]:
    unit = table.columns[1] if len(table.columns) > 2 else ""
    if list(table.columns[:3]) != ["run", unit, "environment"] or unit not in (STEP, *UNITS) or table.empty:
        raise ValueError("it has no rows under run, a unit of time and environment")
    runs, places = table["run"].unique(), table["environment"].unique()
    shape = len(runs), len(table) // (len(runs) * len(places)), len(places)
    run, time, place = np.indices(shape).reshape(3, -1)
    wanted = {"run": runs[run], unit: time, "environment": np.asarray(places)[place]}
    if len(run) != len(table) or any((table[key].to_numpy() != wanted[key]).any() for key in wanted):
        raise ValueError(f"it does not have one row for each run, {unit} and environment, in that order")
    found = {"time_unit": unit, "last_time": shape[1] - 1, "environments": list(places)}
    if record and (len(runs) + len(record.get("failed", ())) < record["runs"] or record | found != record):
        raise ValueError("rows are missing")
    record = {"model": path.name, "seed": None, "runs": len(runs), **found, **record}
    wholes, metrics = record.pop("whole", {}), record.pop("metric_values", {})
    drawn = {name: store.of_base64(each) for name, each in record.pop("draw_values", {}).items()}
    record = {key: value for key, value in record.items() if key not in ("table", "csv_sha256")}
    if "format" not in record and len(places) > 1:
        message = f"{path} lacks its record, {store.record_path(path).name}, which says how its environments combine"
        warnings.warn(f"{message}: whole numbers are summed, and others averaged", ModelWarning, stacklevel=2)
    record.setdefault("observables", _observables(table.iloc[:, 3:].select_dtypes(exclude="datetime")))
    arrays = {"runs": runs.astype(np.int64)} | restored_draws(record, drawn, len(runs))
    if "metric_forms" in record:
        arrays |= as_part(
            {name: store.of_base64(each) for name, each in metrics.items()}, record["metric_forms"], len(runs)
        )
    for name, observable in observables_of(record).items():
        values = table[observable.columns].to_numpy()
        values = values.astype(np.int64 if values.dtype.kind == "i" else np.float64)
        arrays[f"series/{name}"] = values.reshape(*shape, *map(len, observable.axes))
        if observable.has_whole:
            whole = store.of_base64(wholes[name]).reshape(*shape[:2], *map(len, observable.axes))
            arrays[f"series/{observable.series[-1]}"] = whole
    (spool := Spool()).add(1, pack(arrays))
    return record, spool


def _observables(table: pd.DataFrame) -> Record:
    """What the headings tell, where no record does. Whole numbers are taken for counts."""
    cells: dict[str, list[tuple[str, ...]]] = {}
    for column in table.columns:
        found = re.fullmatch(r"(\w+'*)\[(.*)\]", column)
        cells.setdefault(found[1] if found else column, []).append(tuple(found[2].split(",")) if found else ())
    described = {}
    for name, cases in cells.items():
        axes = [list(dict.fromkeys(labels)) for labels in zip(*cases, strict=False)]
        if list(product(*axes)) != cases:
            axes = [[",".join(case) for case in cases]]
        first = f"{name}[{','.join(cases[0])}]" if axes else name
        indices = [f"{name}_{number}" for number in range(1, len(axes) + 1)]
        described[name] = {"indices": indices, "axes": axes, "additive": table[first].dtype.kind == "i"}
    return described
