"""`psystem lsp`. A check runs beside the requests, after a pause in the typing, on the editor's texts."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from lsprotocol import types as lsp
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from psystem.authoring.documents import Document
from psystem.authoring.formatter import formatted
from psystem.authoring.symbols import Read, Symbol, look_up, root_of
from psystem.base import files
from psystem.base.errors import Diagnostic, ModelError, Source, Span, UsageError
from psystem.base.version import VERSION
from psystem.loading import Setup
from psystem.syntax.lines import comment_on

_PAUSE = 0.3  # seconds
_SEVERITIES = {
    "error": lsp.DiagnosticSeverity.Error,
    "warning": lsp.DiagnosticSeverity.Warning,
    "note": lsp.DiagnosticSeverity.Information,
}


class Server(LanguageServer):
    def __init__(self) -> None:
        super().__init__("psystem", VERSION)
        self._checker = ThreadPoolExecutor(1)
        self._edits = 0
        self.checking: asyncio.Future[None] | None = None  # the latest check; the loop holds it only weakly
        self._shown: set[str] = set()
        self.documents: dict[str, Document] = {}  # by the editor's own URI, which pygls would decode

    def _documents(self) -> dict[Path, str]:
        return {_path(uri): uri for uri in self.documents}

    def reader(self) -> Read:
        return partial(_read, {path: self.documents[uri].text for path, uri in self._documents().items()})

    def _uri(self, path: Path) -> str:
        return self._documents().get(path.resolve()) or path.resolve().as_uri()

    def location(self, span: Span) -> lsp.Location:
        def position(at: int) -> lsp.Position:
            before = span.source.text[span.source.text.rfind("\n", 0, at) + 1 : at]
            return lsp.Position(
                Span(span.source, at, at).line - 1, self.workspace.position_codec.client_num_units(before)
            )

        return lsp.Location(self._uri(span.source.path or Path()), lsp.Range(position(span.start), position(span.end)))

    def symbols(self, asked: lsp.HoverParams | lsp.DefinitionParams) -> list[Symbol]:
        uri, position = asked.text_document.uri, asked.position
        column = self.documents[uri].column(position) if uri in self.documents else position.character
        try:
            return look_up(_path(uri), position.line, column, self.reader())
        except ModelError:
            return []

    async def check(self) -> None:
        """All open files are checked, because an edit to one may mend another."""
        edit = self._edits = self._edits + 1
        await asyncio.sleep(_PAUSE)
        read, paths = self.reader(), list(self._documents())
        findings = await asyncio.wrap_future(
            self._checker.submit(lambda: _findings(paths, read) if edit == self._edits else [])
        )
        if edit != self._edits:
            return
        found: dict[str, list[lsp.Diagnostic]] = {uri: [] for uri in (*self._shown, *self.documents)}
        for finding in findings:
            found.setdefault(self.location(finding.span).uri, []).append(self._diagnostic(finding))
        for uri, diagnostics in found.items():
            version = self.documents[uri].version if uri in self.documents else None
            self.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, diagnostics, version))
        self._shown = {uri for uri, diagnostics in found.items() if diagnostics}

    def _diagnostic(self, finding: Diagnostic) -> lsp.Diagnostic:
        return lsp.Diagnostic(
            range=self.location(finding.span).range,
            message=f"{finding.message}\nhint: {finding.hint}",
            severity=_SEVERITIES[finding.severity],
            code=finding.code,
            source="psystem",
            related_information=[lsp.DiagnosticRelatedInformation(self.location(s), note) for s, note in finding.notes],
        )


def _path(uri: str) -> Path:
    """A text that was never saved lies in the current folder."""
    return Path((uri.startswith("file:") and to_fs_path(uri)) or re.sub(r"\W", "-", uri)).resolve()


def _read(texts: Mapping[Path, str], path: Path) -> Source:
    text = texts.get(path.resolve())
    return files.read(path) if text is None else files.decode(text.encode(errors="replace"), path)


def _findings(paths: list[Path], read: Read) -> list[Diagnostic]:
    from psystem.checks.examine import examine

    findings: list[Diagnostic] = []
    for root in dict.fromkeys(root_of(path, read) for path in paths):
        try:
            findings += examine(root, Setup(), read).findings
        except (UsageError, OSError, RecursionError, MemoryError) as error:
            findings.append(
                Diagnostic("bad-file", Span.of_file(root), f"this cannot be checked: {error}", "run `check`")
            )
    return findings


def _describe(symbol: Symbol) -> str:
    fence = "`" * (3 + symbol.statement.text.count("`"))
    comment = re.sub(r"[\\`*_<>\[\]!#&]", r"\\\g<0>", comment_on(symbol.statement))
    return f"{fence}pdp\n{symbol.statement.text}\n{fence}\n{comment}"


def serve() -> None:
    server = Server()

    def check_soon() -> None:
        server.checking = asyncio.ensure_future(server.check())

    # These are no coroutines, so that a request which follows an edit at once finds it made.
    @server.feature(lsp.TEXT_DOCUMENT_DID_OPEN)
    def opened(told: lsp.DidOpenTextDocumentParams) -> None:
        item, units = told.text_document, server.workspace.position_codec.client_num_units
        server.documents[item.uri] = Document(item.text, item.version, units)
        check_soon()

    @server.feature(lsp.TEXT_DOCUMENT_DID_CHANGE)
    def changed(told: lsp.DidChangeTextDocumentParams) -> None:
        document = server.documents[told.text_document.uri]
        document.version = told.text_document.version
        for change in told.content_changes:
            document.apply(change)
        check_soon()

    @server.feature(lsp.TEXT_DOCUMENT_DID_CLOSE)
    def closed(told: lsp.DidCloseTextDocumentParams) -> None:
        server.documents.pop(told.text_document.uri, None)
        check_soon()

    @server.feature(lsp.TEXT_DOCUMENT_DID_SAVE)
    def saved(_: lsp.DidSaveTextDocumentParams) -> None:
        check_soon()

    @server.feature(lsp.TEXT_DOCUMENT_HOVER)
    def hover(asked: lsp.HoverParams) -> lsp.Hover | None:
        told = dict.fromkeys(_describe(symbol) for symbol in server.symbols(asked) if symbol.statement.text)
        return lsp.Hover(lsp.MarkupContent(lsp.MarkupKind.Markdown, "\n\n".join(told))) if told else None

    @server.feature(lsp.TEXT_DOCUMENT_DEFINITION)
    def definition(asked: lsp.DefinitionParams) -> list[lsp.Location]:
        return [server.location(symbol.name) for symbol in server.symbols(asked)]

    @server.feature(lsp.TEXT_DOCUMENT_FORMATTING)
    def formatting(asked: lsp.DocumentFormattingParams) -> list[lsp.TextEdit]:
        try:
            source = server.reader()(_path(asked.text_document.uri))
            whole = lsp.Range(lsp.Position(0, 0), lsp.Position(source.text.count("\n") + 1, 0))
            return [lsp.TextEdit(whole, formatted(source))]
        except ModelError:  # which is shown as a finding
            return []

    server.start_io()
