"""Computes a model's metrics from the courses of its observables."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np

from psystem.base.arrays import Array, Floats, Ints
from psystem.base.errors import ModelError
from psystem.base.sizes import check_size
from psystem.compile import graph
from psystem.compile.evaluate import Site
from psystem.compile.graph import Node, Value, apply, full
from psystem.compile.scope import Scope
from psystem.engine.formulas import Formulas
from psystem.engine.simulate import Batch
from psystem.ir import expr as ir
from psystem.ir.dependence import free_variables
from psystem.results.observables import describe

_TIME = " time"  # a variable that no formula can name


@np.errstate(all="ignore")
def measure(batch: Batch, series: Mapping[str, Array]) -> Floats:
    """By run and metric."""
    metrics = np.empty((len(batch.state.runs), len(names := batch.model.plan.system.metrics)))
    formulas = _Metrics(batch, series) if names else None
    for at, name in enumerate(names):
        assert formulas
        metrics[:, at] = formulas.metric(name)[0]
    return metrics


class _Metrics(Formulas):
    """Here an observable is its value in the whole system, at a time that is a variable."""

    def __init__(self, batch: Batch, series: Mapping[str, Array]) -> None:
        plan = batch.model.plan
        super().__init__(plan.values, batch.model.formulas.varied)
        self._observables, self._series, self._end = describe(plan), series, batch.latest
        self._times = batch.state.step // plan.steps_per_row + 1
        self._courses: dict[str, Array] = {}
        self._metrics: dict[str, Array] = {}
        self.findings = batch.findings
        self._end.when = ""

    def metric(self, name: str) -> Array:
        if name not in self._metrics:
            at_the_end = Scope(1, {_TIME: np.array([self._times - 1])}).lenient()
            self._metrics[name] = graph.at(self.compile(self.system.metrics[name], at_the_end), self._end)
        return self._metrics[name]

    def needs(self, item: object) -> frozenset[str]:
        return free_variables(item) | {_TIME}

    def is_repeated(self, item: object) -> bool:
        return False

    def watches(self, item: object) -> bool:
        return False

    def read(self, expr: ir.Expr, scope: Scope) -> Value:
        time = scope.variables[_TIME][:, None]
        match expr:
            case ir.Clock():
                return time
            case ir.Metric():
                return Node(lambda _: self.metric(expr.name))
            case ir.Over():
                return self._over(expr, scope)
            case ir.Reference(name=name) if name in self._observables:
                cell = self.compile_cell(expr.indices, self.axes(self.system.definitions[name]), scope, f"`{name}`")
                return graph.take(
                    Node(lambda _: self._course(name)), apply(lambda cell: cell * self._times + time, cell)
                )
        return super().read(expr, scope)

    def _course(self, name: str) -> Floats:
        """By cell and time, and then by run."""
        if name not in self._courses:
            course = self._observables[name].course(self._series).astype(np.float64)
            self._courses[name] = course.reshape(*course.shape[:2], -1).T.reshape(-1, len(course))
        return self._courses[name]

    def _over(self, expr: ir.Over, scope: Scope) -> Value:
        times, size = self._times, scope.size
        check_size(size * times, expr.span, "values")
        owner, time = np.divmod(np.arange(size * times), times)
        always = scope.take(owner).binding(_TIME, time)
        if not expr.moment:
            return apply(partial(_summary, expr.operator, size, times), self.compile(expr.body, always))
        moment = self.checked(
            partial(_in_the_run, expr.moment), scope, self.compile_integers(expr.moment, scope, "a time")
        )
        asked = apply(lambda moment: moment.clip(0, times - 1), moment)
        always = always.guarded(apply(lambda asked: asked == time[:, None], graph.take(asked, owner[:, None])))
        rows = apply(lambda asked: np.arange(size)[:, None] * times + asked, asked)
        values = graph.take(self.compile(expr.body, always), rows)
        return apply(lambda moment, values: np.where(moment >= times, np.nan, values), moment, values)


def _in_the_run(expr: ir.Expr, site: Site, time: Ints) -> Ints:
    if site.fault(time < 0):
        raise ModelError("bad-number", expr.span, "this is before the start", "the first time is 0")
    return time


def _summary(operator: str, size: int, times: int, values: Array) -> Floats:
    """Each course is a row of its own in memory, so that its sum is rounded alike in every batch."""
    by_time = full(values, size * times).reshape(size, times, values.shape[1])
    course = np.array(by_time.swapaxes(1, 2), np.float64, order="C")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a course that is never defined
        if operator in ("sum", "mean"):
            combined = (np.nansum if operator == "sum" else np.nanmean)(course[..., 1:], axis=2)
            return np.where(np.isnan(course[..., 1:]).all(axis=2) & (times > 1), np.nan, combined)
        peak: Floats = np.nanmax(course, axis=2)
    return peak if operator == "peak" else np.where(np.isnan(peak), peak, (course == peak[..., None]).argmax(axis=2))
