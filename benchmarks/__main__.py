from __future__ import annotations

import argparse
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import plingua, spain

SUITES = {"spain": spain.measure, "plingua": plingua.measure}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints the tables of docs/speed.md.")
parser.add_argument("--only", choices=SUITES)
only = parser.parse_args().only
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in [only] if only else SUITES:
    with tempfile.TemporaryDirectory() as scratch:
        SUITES[name](Path(scratch))
