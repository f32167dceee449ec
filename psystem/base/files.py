"""Finds and reads the files of a model: the user's own, and those that ship with psystem."""

from __future__ import annotations

import atexit
import codecs
import hashlib
import os
import shutil
import tempfile
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from psystem.base.errors import ModelError, Source, Span

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries these folders inside the package; a checkout has them beside it.
_BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
GRAMMAR = _BUNDLED / "grammar"
RULES = _BUNDLED / "rules"
ENVIRONMENTS = _BUNDLED / "environments"

FRAME = ".frame.csv"  # ends the name of a table that was given in Python
GRAPH = ".frame.graph"  # and that of a NetworkX graph
MAX_TEXT, MAX_TABLE = 10_000_000, 200_000_000  # bytes
# From the surrogate of each byte that is not UTF-8. As on Windows, the five that the code page lacks are controls.
WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def is_file(path: Path) -> bool:
    """Like `Path.is_file`, but false for a name that the system refuses."""
    return os.path.isfile(path)  # noqa: PTH113


def is_plingua(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".pli"


def locate(name: str, mention: Span, bundled: Path, exists: Callable[[Path], bool] = is_file) -> Path:
    """The file that `mention` calls `name`: beside the file that mentions it, or else in `bundled`."""
    folder = mention.source.path.parent if mention.source.path else Path()
    if not Path(mention.source.name).is_absolute():  # messages name it as briefly as the caller did
        with suppress(ValueError, OSError):
            folder = folder.relative_to(Path.cwd())
    for path in (folder / name, bundled / name):
        if exists(path):
            return path
    message = f"there is no {'file' if exists is is_file else 'file or folder'} `{name}`"
    raise ModelError("bad-file", mention, message, f"it was looked for in {folder.absolute()}{os.sep}")


@cache
def cache_folder() -> Path:
    """Where what can be made again is kept. If that cannot be written, it lasts as long as the process."""
    with suppress(RuntimeError):  # there is no home
        base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        if is_writable(folder := Path(base).absolute() / "psystem", 0o700):
            return folder
    return scratch_folder()


@cache
def scratch_folder() -> Path:
    """It lasts as long as the process."""
    folder = Path(tempfile.mkdtemp(prefix="psystem-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def is_writable(folder: Path, mode: int = 0o777) -> bool:
    """It is made if it is missing."""
    try:
        folder.mkdir(mode=mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def is_own(path: Path) -> bool:
    """Whether psystem ships or made this file."""
    return path.name.endswith((FRAME, GRAPH)) or any(map(path.absolute().is_relative_to, own_folders()))


def is_made(path: Path) -> bool:
    """Whether a tool made this file, so that the user cannot mend it."""
    return not path.name.endswith((FRAME, GRAPH)) and any(map(path.absolute().is_relative_to, _work_folders()))


def _work_folders() -> list[Path]:
    return [cache_folder(), *([scratch_folder()] if scratch_folder.cache_info().currsize else [])]


def own_folders() -> list[Path]:
    return [ENVIRONMENTS, RULES, *_work_folders()]


def as_cell(value: object) -> str:
    """A Python value as a file would have it."""
    text = str(value)
    if isinstance(value, str):
        return text
    return {"None": "", "nan": "", "NaT": "", "<NA>": "", "True": "1", "False": "0"}.get(text, text)


def legible(name: str) -> str:
    """A file's name, with each byte that is not UTF-8 as in Windows-1252."""
    return name.translate(WESTERN)


def read(path: Path, limit: int = MAX_TEXT) -> Source:
    data = opening(path, limit + 1)
    check_size(path, len(data), limit)
    return decode(data, path)


def opening(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(min(size, max(2**16, path.stat().st_size)))
    except OSError as error:
        message = f"cannot read the file: {error.strerror}"
        raise ModelError("bad-file", Span.of_file(path), message, "check its permissions") from None


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        hint = (
            "move its data into tables"
            if limit == MAX_TEXT
            else "remove the rows and columns that the model does not read"
        )
        raise ModelError(
            "too-large", Span.of_file(path), f"this file holds over {limit // 10**6} MB, which is the limit", hint
        )


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def encoding(data: bytes) -> str:
    if data.startswith(codecs.BOM_UTF16_LE) or (data[:2].count(0) == 1 and data[0]):
        return "utf-16-le"
    return "utf-16-be" if data.startswith(codecs.BOM_UTF16_BE) or data[:2].count(0) == 1 else "utf-8"


def decode(data: bytes, path: Path) -> Source:
    """UTF-16, or else UTF-8 with any other byte as in Windows-1252. Line ends become plain, and accents composed."""
    text = data.decode(name := encoding(data), "surrogateescape" if name == "utf-8" else "replace")
    text = text if text.isascii() else text.removeprefix("\ufeff").translate(WESTERN)
    text = unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
    source = Source(str(path), text, path.absolute())
    if (at := source.text.find("\0")) >= 0:
        hint = "save it as text in UTF-8, or a table as CSV or .xlsx"
        raise ModelError("bad-file", Span(source, at, at + 1), "this is not a text file", hint)
    return source
