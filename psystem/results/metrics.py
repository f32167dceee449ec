"""Computes a model's metrics from the courses of its observables."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from psystem.base.arrays import Array, Floats
from psystem.base.errors import Diagnostic, ModelError
from psystem.compile.evaluate import Evaluator
from psystem.compile.indices import Index, Scope, check_size
from psystem.compile.plan import Plan
from psystem.ir import expr as ir
from psystem.results.observables import Observable

_RUN, _TIME = " run", " time"  # variables that no formula can name


def measure(
    plan: Plan, observables: Mapping[str, Observable], series: Mapping[str, Array], runs: int, last: int
) -> Floats:
    """By run and metric."""
    judge = _Judge(plan, observables, series, runs, last)
    return np.array([judge.metric(name) for name in plan.system.metrics], np.float64).reshape(-1, runs).T


class _Judge(Evaluator):
    strict = False

    def __init__(
        self, plan: Plan, observables: Mapping[str, Observable], series: Mapping[str, Array], runs: int, last: int
    ) -> None:
        self._values, self._observables, self._series = plan.values, observables, series
        self._last = last
        self._at_the_end = Scope(runs, {_RUN: np.arange(runs), _TIME: np.full(runs, self._last)})
        self._courses: dict[str, Array] = {}
        self._metrics: dict[str, Array] = {}

    def metric(self, name: str) -> Array:
        if name not in self._metrics:
            self._metrics[name] = self.evaluate(self._values.system.metrics[name], self._at_the_end)
        return self._metrics[name]

    def index(self, domain: ir.Domain) -> Index:
        return self._values.index(domain)

    @property
    def environments(self) -> Index:
        return self._values.environments

    def doubt(self, finding: Diagnostic) -> None:
        self._values.doubt(finding)

    def describe(self, scope: Scope, row: int) -> str:
        return replace(scope, variables={n: v for n, v in scope.variables.items() if n.isidentifier()}).describe(row)

    def read(self, expr: ir.Expr, scope: Scope) -> Array:
        run, time = scope.variables[_RUN], scope.variables[_TIME]
        match expr:
            case ir.Clock():
                return time
            case ir.Metric():
                return self.metric(expr.name)[run]
            case ir.Over():
                return self._over(expr, scope)
            case ir.Reference(name=name):
                axes = self._values.axes(self._values.system.definitions[name])
                cell = self.locate(expr.indices, axes, scope, f"`{name}`")
                if name not in self._observables:
                    return self._values.value(name)[cell]
                if name not in self._courses:
                    course = self._observables[name].course(self._series)
                    self._courses[name] = course.astype(np.float64).reshape(*course.shape[:2], -1)
                return np.asarray(self._courses[name][run, time, cell])
        return self._values.read(expr, scope)

    def _over(self, expr: ir.Over, scope: Scope) -> Array:
        if expr.moment:
            time = self.integers(expr.moment, scope, "a time")
            if (time < 0).any():
                raise ModelError("bad-number", expr.moment.span, "this is before the start", "the first time is 0")
            values = self.evaluate(expr.body, scope.binding(_TIME, time.clip(max=self._last)))
            return np.where(time > self._last, np.nan, values)
        rows = self._last + 1
        check_size(scope.size * rows, expr.span, "values")
        always = scope.take(np.arange(scope.size).repeat(rows)).binding(_TIME, np.tile(np.arange(rows), scope.size))
        course = self.evaluate(expr.body, always).astype(np.float64).reshape(scope.size, rows)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a course that is never defined
            if expr.operator in ("sum", "mean"):
                combined = (np.nansum if expr.operator == "sum" else np.nanmean)(course[:, 1:], axis=1)
                return np.where(np.isnan(course[:, 1:]).all(axis=1) & (rows > 1), np.nan, combined)
            peak: Array = np.nanmax(course, axis=1)
        return (
            peak
            if expr.operator == "peak"
            else np.where(np.isnan(peak), peak, (course == peak[:, None]).argmax(axis=1))
        )
