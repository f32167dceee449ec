"""Keeps the syntax tree of a long file on disk, until the file or the parser changes."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from psystem.base.cache import load, store
from psystem.base.errors import Source, Span
from psystem.base.files import GRAMMAR, cache_folder
from psystem.syntax.tree import Node

_LONG = 3000  # characters


def remembered(source: Source, language: str, parse: Callable[[], Node]) -> Node:
    if source.path is None or len(source.text) < _LONG:
        return parse()
    key = hashlib.sha256(_parser_hash(language) + source.text.encode(errors="surrogatepass")).digest()
    place = hashlib.sha256(os.fsencode(source.path.absolute())).digest()[0]  # one of 256, so the folder does not grow
    path = cache_folder() / f"tree-{place}.bin"
    if (stored := load(path)) and stored.startswith(key):
        return _node(json.loads(stored[len(key) :]), source)
    tree = parse()
    store(path, key + json.dumps(_plain(tree), separators=(",", ":"), check_circular=False).encode())
    return tree


@cache
def _parser_hash(language: str) -> bytes:
    paths = [GRAMMAR / f"{language}.lark", *sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _plain(node: Node) -> list[Any]:
    return [node.kind, node.span.start, node.span.end, [child and _plain(child) for child in node.children]]


def _node(plain: list[Any], source: Source) -> Node:
    kind, start, end, children = plain
    return Node(kind, Span(source, start, end), tuple([child and _node(child, source) for child in children]))
