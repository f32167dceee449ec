"""The wheel, and its upgrade."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_carries_what_the_bundled_models_need(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    script = "import psystem; print(psystem.__file__, psystem.load('spain').run(days=0).total('people').item())"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == [str(tmp_path / "psystem" / "__init__.py"), "47450795"]


@pytest.mark.slow
def test_a_kept_kernel_is_used_until_a_helper_changes(tmp_path):
    shutil.copytree(ROOT / "psystem", "psystem", ignore=shutil.ignore_patterns("__pycache__"))
    head, engine = "from psystem.engine.kernel import helper, kernel\n", tmp_path / "psystem" / "engine"
    (engine / "outer.py").write_text(
        head + "from psystem.engine.inner import inner\n@kernel\ndef outer(): return inner()"
    )
    program = "from psystem.engine.outer import outer; print(outer(), len(outer.stats.cache_hits))"

    def answer_and_hits(answer):
        (engine / "inner.py").write_text(head + f"@helper\ndef inner(): return {answer}")
        return subprocess.check_output([sys.executable, "-c", program], text=True).split()

    assert [answer_and_hits(answer) for answer in (1, 1, 20)] == [["1", "0"], ["1", "1"], ["20", "0"]]
