"""Caches, locks, limits and file systems: nothing is lost, and nothing stale is used."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import psystem
from psystem.base import cache, machine
from psystem.syntax import trees
from tests.support.decay import DECAY

KERNEL = "from psystem.engine.kernel import kernel\n@kernel\ndef answer(): return 42\n"
CALL = "import psystem, k; psystem.load('sir'); print(k.answer(), len(k.answer.stats.cache_hits))"


@pytest.mark.slow
def test_a_damaged_or_full_cache_only_costs_a_compilation(write, monkeypatch, tmp_path):
    write("k.py", KERNEL)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def call(before="", **variables):
        done = subprocess.run(
            [sys.executable, "-c", before + CALL], capture_output=True, text=True, env=os.environ | variables
        )
        return (done.stdout + done.stderr).split()

    assert call() == ["42", "0"]
    for path in Path("cache/psystem").iterdir():
        path.write_bytes(path.read_bytes()[:200] + b"\0" * 50 + path.read_bytes()[250:])
    full = "import os\ndef fsync(_): raise OSError(28, 'No space left on device')\nos.fsync = fsync\n"
    assert [call(full), call(), call(), call(NUMBA_CPU_NAME="generic")] == [["42", hits] for hits in "0010"]
    assert len(list(Path("cache/psystem").glob("*.nbc"))) == 2  # one for each processor


@pytest.mark.slow
@pytest.mark.parametrize("part", ["serialize", "sigutils"])
def test_a_numba_with_other_private_parts_is_used_through_its_public_ones(write, monkeypatch, tmp_path, part):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    lacking = f"m._private = lambda name, had=m._private: had(name.replace({part!r}, 'gone'))"
    write("k.py", f"import psystem.engine.machine_code as m\n{lacking}\n{KERNEL}def other(): return 7")
    call = "import k, psystem.engine.kernel as e; print(k.answer(), e.callback(k.other, 'int64()').ctypes())"
    done = subprocess.run([sys.executable, "-c", call], capture_output=True, text=True)
    assert done.stdout == "42 7\n" and done.stderr.count("compiled code is not kept") == 1


def test_a_kept_syntax_tree_follows_its_file(write, monkeypatch, tmp_path):
    def left(text):
        return psystem.load(write("long.pdp", "# padding\n" * 400 + text)).run(days=0)["a"][0, 0, 0]

    monkeypatch.setattr(trees, "cache_folder", lambda: tmp_path)
    assert [left(DECAY), left(DECAY.replace("1000", "2000")), left(DECAY)] == [1000, 2000, 1000]
    (kept,) = tmp_path.glob("tree-*")
    written = kept.stat().st_ino
    assert left(DECAY) == 1000 and kept.stat().st_ino == written
    kept.write_bytes(kept.read_bytes().replace(b"number", b"string"))
    assert left(DECAY) == 1000
    for _ in range(2):
        with pytest.raises(psystem.ModelError, match=r"long.pdp:414:21: .*`q`"):
            left(DECAY.replace("@ p", "@ q"))


def test_a_cached_file_under_another_name_is_not_used(tmp_path):
    cache.store(tmp_path / "one", b"code")
    assert cache.load(tmp_path / "one") == b"code" and cache.load((tmp_path / "one").rename(tmp_path / "two")) is None


@pytest.mark.parametrize(
    ("membership", "files", "variables", "cores", "memory"),
    [
        (
            "0::/a/b",
            {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000", "a/memory.max": "4000000000"},
            {},
            1,
            4e9,
        ),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "250000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "3000000000",
            },
            {},
            3,
            3e9,
        ),
        ("", {}, {"SLURM_MEM_PER_CPU": "1000", "SLURM_CPUS_ON_NODE": "3"}, 8, 3000 * 2**20),
    ],
)
def test_the_limits_of_a_container_or_a_job_are_seen(write, monkeypatch, membership, files, variables, cores, memory):
    for name, text in files.items():
        write(f"groups/{name}", text)
    monkeypatch.setattr(machine, "_MEMBERSHIP", write("membership", membership))
    monkeypatch.setattr(machine, "_CGROUPS", Path("groups"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 10**12}))
    monkeypatch.setattr("psutil.Process.memory_info", lambda _: type("Memory", (), {"rss": 100}))
    assert (machine.cores(), machine.available()) == (cores, memory - 100)


def test_an_output_that_is_held_open_is_kept_under_another_name(cli, write, monkeypatch):
    replace = Path.replace

    def refuse(path, target):
        if target.name == "o.csv":
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    write("o.csv", "old")
    finished = cli("run", write("m.pdp", DECAY), "--days", 2, "--out", "o.csv")
    assert finished.code == 1 and "kept as" in finished.err and "o-2.csv" in finished.err
    assert Path("o.csv").read_text() == "old" and psystem.read("o-2.csv").record["last_time"] == 2


@pytest.mark.parametrize("words", ["run --set t=b.csv", "sweep --vary t=a.csv,b.csv", "compare t=a.csv t=b.csv"])
@pytest.mark.parametrize("out", ["b.csv", "other_name.csv"])
def test_an_input_is_never_replaced_under_any_of_its_names(cli, write, words, out):
    write("a.csv", "k,t\n1,1\n"), os.link(write("b.csv", "k,t\n1,2\n"), "other_name.csv")
    model = write("m.pdp", 'index k = 1..1\ntable t[k] from "a.csv"\nobject x\nr: (x -> x)_here\nobserve v = t[1]')
    command, *more = words.split()
    finished = cli(command, model, *more, "--out", out)
    assert finished.code == 2 and "the model reads this file" in finished.err and "seed" not in finished.err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_model_whose_name_is_not_utf_8_is_saved(cli, write):
    model = write(os.fsdecode(b"m\xe9.pdp"), DECAY)
    assert cli("run", model, "--days", 2, "--out", "o.csv", "--dump", "o.parquet", "--report", "o.html").code == 0
    assert psystem.read("o.csv").record["model"] == "mé.pdp"


def test_a_second_command_on_one_checkpoint_is_refused(write):
    model, second = psystem.load(write("m.pdp", DECAY)), []

    def meanwhile(_):
        command = [sys.executable, "-m", "psystem", "run", "m.pdp", "--days", "2", "--checkpoint", "kept"]
        second.append(second or subprocess.run(command, capture_output=True, text=True))

    result = model.run(days=2, checkpoint="kept", progress=meanwhile)
    assert second[0].returncode == 2 and "another command is using" in second[0].stderr
    assert model.run(days=2, checkpoint="kept").to_pandas().equals(result.to_pandas())


LONG = "day = 10^12 steps\nindividual P { age: real }\ninitial P() * 100\nr: P() -> P(age += 1)\n"


def test_a_run_has_a_limit_of_steps(load):
    with pytest.raises(psystem.UsageError, match="the limit is 1,000,000,000,000"):
        load(LONG).run(days=2)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_long_day_can_be_interrupted(load, number, code):
    load(LONG).run(steps=1)  # compiles it
    command = [sys.executable, "-m", "psystem", "run", "model.pdp", "--days", "1"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        try:
            process.stderr.readline()
            time.sleep(3)
            process.send_signal(number)
            assert process.wait(30) == code  # the day itself would take hours
        finally:
            process.kill()


@pytest.mark.parametrize("encoding", ["cp1250", "utf-8-sig", "utf-16"])
def test_fmt_keeps_the_bytes_of_comments_and_labels(write, encoding):
    text = 'index town = "Győr"  # Győr, Ťažký\nobject a\nr: (a -> a)_here  @ 1\n'
    psystem.fmt(path := write("m.pdp", text.replace("r: (", "r:    (").encode(encoding)))
    assert path.read_bytes() == text.encode(encoding)
