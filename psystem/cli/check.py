"""`psystem check`"""

from __future__ import annotations

import json
from collections import Counter

from psystem.base.errors import Diagnostic, Span, counted, listing, printable
from psystem.checks.examine import Verdict
from psystem.cli.terminal import output, show_diagnostic

FORMAT_VERSION = 1


def show_verdict(verdict: Verdict) -> None:
    for finding in verdict.findings:
        show_diagnostic(f"{finding}\n", output)
    for name, account in verdict.tables.items():
        output.print(printable(f"read {name}: {account}"), soft_wrap=True)
    for claim in verdict.proved:
        output.print(printable(f"proved: {claim}"), soft_wrap=True)
    if verdict.proved and verdict.assumed:
        output.print(printable(f"The proofs keep {listing(verdict.assumed, 40)} as they are now."), soft_wrap=True)
    found = Counter(finding.severity for finding in verdict.findings)
    output.print(", ".join(counted(found[severity], severity) for severity in ("error", "warning", "note")))


def print_json(verdict: Verdict) -> None:
    findings = [_finding(finding) for finding in verdict.findings]
    report = {
        "format": "psystem-check",
        "format_version": FORMAT_VERSION,
        "findings": findings,
        "proved": verdict.proved,
        "assumed": verdict.assumed,
        "tables": verdict.tables,
    }
    print(json.dumps(report, indent=2))


def _finding(finding: Diagnostic) -> dict[str, object]:
    words = {"severity": finding.severity, "code": finding.code, "message": finding.message, "hint": finding.hint}
    notes = [{**_place(span), "message": message} for span, message in finding.notes]
    return {**_place(finding.span), **words, "notes": notes}


def _place(span: Span) -> dict[str, object]:
    end = Span(span.source, span.end, span.end)
    return {
        "file": span.source.name,
        "line": span.line,
        "column": span.column,
        "end_line": end.line,
        "end_column": end.column,
    }
