"""Finds and reads the files of a model: the user's own, and those that ship with psystem."""

from __future__ import annotations

import codecs
import os
import unicodedata
from pathlib import Path

from psystem.base.errors import ModelError, Source, Span

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries these folders inside the package; a checkout has them beside it.
_BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
GRAMMAR = _BUNDLED / "grammar"
RULES = _BUNDLED / "rules"
ENVIRONMENTS = _BUNDLED / "environments"


def is_file(path: Path) -> bool:
    """Like `Path.is_file`, but false for a name that the system refuses."""
    return os.path.isfile(path)  # noqa: PTH113


def is_plingua(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".pli"


def locate(name: str, mention: Span, bundled: Path) -> Path:
    """The file that `mention` calls `name`: beside the file that mentions it, or else in `bundled`."""
    folder = mention.source.path.parent if mention.source.path else Path()
    for path in (folder / name, bundled / name):
        if is_file(path):
            return path
    raise ModelError(
        "bad-file", mention, f"there is no file `{name}`", f"it was looked for in {folder.absolute()}{os.sep}"
    )


def read(path: Path) -> Source:
    """A UTF-8 or UTF-16 file, with plain line ends and composed accents."""
    name = str(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        whole = Span(Source(name, "", path), 0, 0)
        raise ModelError(
            "bad-file", whole, f"cannot read the file: {error.strerror}", "check its permissions"
        ) from None
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    text = data.decode(encoding, errors="replace")
    if is_plingua(path) and "\N{REPLACEMENT CHARACTER}" in text:
        text = data.decode("latin-1")  # P-Lingua is ASCII outside its comments, so a wrong guess does no harm
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    source = Source(name, unicodedata.normalize("NFC", text), path)
    for stray in "\0\N{REPLACEMENT CHARACTER}":
        if (at := source.text.find(stray)) >= 0:
            raise ModelError("bad-file", Span(source, at, at + 1), "this is not UTF-8 text", "save the file as UTF-8")
    return source
