"""A folder with the finished runs of a job, and the states of those under way. docs/formats.md describes it."""

from __future__ import annotations

import hashlib
import json
import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psystem.base import atomic, files
from psystem.base.arrays import Arrays
from psystem.base.errors import ModelError, Span, UsageError, counted
from psystem.base.version import VERSION
from psystem.results.packing import Packed, Part, Unpacked, from_archive, pack, to_archive
from psystem.results.record import text_hash

FORMAT, FORMAT_VERSION = "psystem-checkpoint", 3
MANIFEST, _LOCK = "checkpoint.json", ".lock"
_NAME = re.compile(r"([0-9a-f]{16})-([0-9]+)-([0-9]+)\.(runs|state)")
_SEAL = 32  # bytes
_PAUSE = 1.0  # the fewest seconds between two snapshots
_OVERHEAD = 0.03  # and the largest share of the time that they may take
_OTHERS = {
    "model_sha256": "another model, or another version of it",
    "tables": "other tables",
    "state_sha256": "another saved state, or none",
    "scenario_sha256": "another scenario file",
}
# What a job of an earlier psystem had.
_UNLESS_TOLD: dict[str, Any] = {"cycle": None, "state_sha256": None, "ends": False}


class Checkpoint:
    """Every file appears whole or not at all, and ends with a hash of its job, its name and its contents."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._digest, self._next = folder, "", 0.0
        self._finished: dict[str, dict[int, range]] = {}  # by case and first run
        self._under_way: dict[str, list[range]] = {}  # by case
        self._job: dict[str, Any] | None = None
        self.texts: list[tuple[str, str]] = []  # the name and the text of each of the model's files
        self.version = FORMAT_VERSION
        if files.is_file(folder / MANIFEST):
            self._job = self._read_manifest()
        elif folder.exists() and not folder.is_dir():
            raise UsageError(f"cannot keep a checkpoint in {folder}: it is not a folder\nhint: choose another name")
        elif names := [path.name for path in folder.glob("*") if not path.name.startswith(".")]:
            if any(map(_NAME.fullmatch, names)):
                raise self._damaged(folder / MANIFEST, "it is missing")
            raise UsageError(f"{folder} has files that are no checkpoint's\nhint: name a new or empty folder")

    @property
    def seed(self) -> int | None:
        return self._job and self._job["seed"]  # type: ignore[return-value]

    def _read_manifest(self) -> dict[str, Any]:
        path = self.folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            if manifest["format"] == FORMAT and manifest["format_version"] > FORMAT_VERSION:
                message = f"this checkpoint is of version {manifest['format_version']}, from a later psystem"
                raise ModelError("bad-file", Span.of_file(path), message, "upgrade psystem")
            if manifest["format"] == FORMAT and manifest["job_sha256"] == _digest(manifest["job"]):
                self.version = manifest["format_version"]
                self.texts = [(str(each["file"]), str(each["text"])) for each in manifest.get("model", ())]
                if self.texts and text_hash(text for _, text in self.texts) != manifest["job"]["model_sha256"]:
                    raise self._damaged(path, "the model's text does not match its hash")
                return dict(manifest["job"])
        except (ValueError, KeyError, TypeError, RecursionError):
            raise self._damaged(path, "it is not the JSON that was written") from None
        raise self._damaged(path, "its contents do not match their hash")

    @contextmanager
    def open(self, job: dict[str, Any], texts: list[tuple[str, str]], earlier_model: str) -> Iterator[None]:
        """Starts the checkpoint of this job, or else checks that it is this job's, and whole. No other may use it.

        `earlier_model` is the hash that the job's model had in version 1.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic.locked(self.folder / _LOCK) as is_ours:
            if not is_ours:
                raise UsageError(
                    f"another command is using the checkpoint {self.folder}\nhint: wait, or name a new folder"
                )
            if files.is_file(self.folder / MANIFEST):  # which another command may have written since
                self._job = self._read_manifest()
            if self.version == 1 and self._job and self._job["model_sha256"] == earlier_model:
                job = job | {"model_sha256": earlier_model}
            self._begin(job, texts)
            yield

    def _begin(self, job: dict[str, Any], texts: list[tuple[str, str]]) -> None:
        job, self._next = json.loads(json.dumps(job)), time.monotonic() + _PAUSE
        if self._job is None:
            self._write_manifest(job, texts)
        elif other := _difference(self._job, job):
            message, hint = f"this checkpoint was made with {other}", "repeat that command, or name a new folder"
            if other == _OTHERS["model_sha256"] and self.texts:
                hint = f"restore that text, which is under `model` in {self.folder / MANIFEST}, or name a new folder"
            raise ModelError("bad-file", Span.of_file(self.folder), message, hint)
        self._digest = _digest(self._job or job)
        atomic.clear_litter(self.folder)
        for found in filter(None, (_NAME.fullmatch(path.name) for path in self.folder.iterdir())):
            self._read(found[0])
            if found[4] == "runs":
                self._finished.setdefault(found[1], {})[int(found[2])] = range(int(found[2]), int(found[3]) + 1)
            else:
                self._under_way.setdefault(found[1], []).append(range(int(found[2]), int(found[3]) + 1))
        under_way = sum(len(runs) for key in self._under_way for runs in self.under_way(key).values())
        if (done := sum(len(runs) for case in self._finished.values() for runs in case.values())) or under_way:
            logging.getLogger("psystem").info("Resuming: %s finished, %s under way", counted(done, "run"), under_way)

    def _write_manifest(self, job: dict[str, Any], texts: list[tuple[str, str]]) -> None:
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "psystem_version": VERSION}
        model = [{"file": name, "text": text} for name, text in texts]
        text = json.dumps(manifest | {"job": job, "job_sha256": _digest(job), "model": model}, indent=2)
        atomic.write_all({self.folder / MANIFEST: lambda stream: stream.write(text + "\n")})

    def under_way(self, key: str) -> dict[int, range]:
        """The runs of a case that had a snapshot when this job began, and none of which is finished, by their first."""
        taken, found = list(self.finished(key).values()), dict[int, range]()
        for runs in sorted(self._under_way.get(key, ()), key=len):
            if not any(runs.start < other.stop and other.start < runs.stop for other in taken):
                taken.append(found.setdefault(runs.start, runs))
        return found

    def finished(self, key: str) -> dict[int, range]:
        """The runs of a case that were saved before this job began, by the first of each part."""
        return self._finished.get(key, {})

    def part(self, key: str, runs: range) -> Packed:
        return from_archive(self._read(_name(key, runs, "runs")))

    def save_part(self, key: str, runs: range, packed: Packed) -> None:
        self._write(_name(key, runs, "runs"), to_archive(packed))
        (self.folder / _name(key, runs, "state")).unlink(missing_ok=True)

    def snapshot(self, key: str, runs: range) -> Part | None:
        name = _name(key, runs, "state")
        return Unpacked(from_archive(self._read(name))) if files.is_file(self.folder / name) else None

    @contextmanager
    def saving(self) -> Iterator[None]:
        """For the snapshots of one batch. The longer they take, the later the next ones are due."""
        began = time.monotonic()
        yield
        self._next = time.monotonic() + max(_PAUSE, (time.monotonic() - began) / _OVERHEAD)

    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def save_snapshot(self, key: str, runs: range, arrays: Arrays) -> None:
        self._write(_name(key, runs, "state"), to_archive(pack(arrays)))

    def _seal(self, name: str, contents: bytes) -> bytes:
        digest = hashlib.sha256(f"{self._digest} {name} ".encode())
        digest.update(contents)
        return digest.digest()

    def _write(self, name: str, contents: bytes) -> None:
        atomic.write_bytes(self.folder / name, contents, self._seal(name, contents))

    def _read(self, name: str) -> bytes:
        sealed = (self.folder / name).read_bytes()
        if sealed[-_SEAL:] != self._seal(name, contents := sealed[:-_SEAL]):
            hint = "delete this file to have its runs made again, or name a new folder"
            raise self._damaged(self.folder / name, "its contents do not match their hash", hint)
        return contents

    @staticmethod
    def _damaged(path: Path, reason: str, hint: str = "name a new folder") -> ModelError:
        return ModelError("bad-file", Span.of_file(path), f"this file of the checkpoint is damaged: {reason}", hint)


def _name(key: str, runs: range, kind: str) -> str:
    return f"{key}-{runs[0]}-{runs[-1]}.{kind}"


def _digest(job: object) -> str:
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()


def _difference(then: dict[str, Any], now: dict[str, Any]) -> str | None:
    """The first one, in words. What a later psystem adds to the description of a job makes no difference."""
    for key, old in (_UNLESS_TOLD | then).items():
        new = now.get(key)
        if key == "tables":  # versions of psystem read them in different orders
            old, new = (sorted(map(_digest, tables or ())) for tables in (old, new))
        if new != old:
            if key in _OTHERS:
                return _OTHERS[key]
            if isinstance(old, dict) and isinstance(new, dict):
                key = next(name for name in (*old, *new) if old.get(name) != new.get(name))
                old, new = old.get(key), new.get(key)
            return f"{key} = {_short(old)}, and this command has {_short(new)}"
    return None


def _short(value: object) -> str:
    return "none" if value is None else f"{value!s:.200}"
