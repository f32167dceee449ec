"""tests/data/format1 holds files as version 1 of the result format has them. They are never regenerated."""

import json
from pathlib import Path

import pytest

STORED = Path(__file__).parents[1] / "data" / "format1"


@pytest.mark.parametrize("name", ["out.csv", "dump.csv"])
def test_results_are_written_in_version_1(cli, name):
    cli("run", STORED / "model.pdp", "--days", 2, "--seed", 1, "--out", "out.csv", "--dump", "dump.csv")
    assert Path(name).read_bytes() == (STORED / name).read_bytes()
    then, now = (json.loads((folder / f"{name}.json").read_text()) for folder in (STORED, Path()))
    del then["psystem_version"]
    assert {key: now[key] for key in then} == then
