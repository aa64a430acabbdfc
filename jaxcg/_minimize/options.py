"""From the arguments of a call to the `Problem` that the loop solves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import as_scalar, check_count, check_number, in_dtype, is_traced
from jaxcg._minimize.bounds import read_bounds
from jaxcg._minimize.matmul import full_precision_by_default
from jaxcg._minimize.monitor import Monitor
from jaxcg._minimize.objective import Objective
from jaxcg._minimize.preconditioner import read_preconditioner
from jaxcg._minimize.variables import Variables
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch
from jaxcg.rules.products import Rule
from jaxcg.rules.restart import Restart
from jaxcg.solver import history, method
from jaxcg.solver.result import Result
from jaxcg.solver.state import Criteria, Problem
from jaxcg.solver.trial import stage_curvature

_LARGEST_COUNT = 2**31 - 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    objective: Objective
    beta: str | Rule
    line_search: str | LineSearch
    restart: Restart | None
    gtol: float | Array | None
    norm: float
    maxiter: int | Array | None
    maxfev: int | Array | None
    memory: int | None
    preconditioner: Any
    bounds: Any
    history: bool
    callback: Callable[[Result], Any] | None
    progress: bool

    def __post_init__(self) -> None:
        method.check_choices(self.beta, self.restart, self.memory)
        find_search(self.line_search)
        if self.gtol is not None:
            check_number("gtol", self.gtol, lambda v: v >= 0, "a non-negative number or None")
        check_number("norm", self.norm, lambda v: v >= 1, "at least 1, such as 2 or jnp.inf")
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)
        if self.maxfev is not None:
            check_count("maxfev", self.maxfev, 1)
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function or None; got {self.callback!r}.")
        if self.history and self.maxiter is not None:
            _check_history_fits(self.maxiter)

    @full_precision_by_default()
    def problem(
        self, variables: Variables, x: list[Array], args: tuple[Any, ...], checkpointed: bool = True
    ) -> tuple[Problem, list[Array]]:
        """The problem, and `x` as the loop needs it. `checkpointed` fixes its state's layout."""
        objective, x = self.objective.stage_all(variables, x, args)
        dtype = vectors.scalar_dtype(objective.output[:2])
        preconditioner = self.preconditioner
        if preconditioner is not None:
            preconditioner = read_preconditioner(preconditioner, variables, x)
        steering = method.choose_steering(
            self.beta,
            self.restart,
            self.memory,
            x,
            dtype,
            preconditioner,
            bounded=self.bounds is not None,
            checkpointed=checkpointed,
        )
        search = method.choose_search(self.line_search, self.beta, steering.is_quasi_newton)
        values_only = search._values_only and self.objective.jac is not True
        curvature = None
        if search._newton_first:
            curvature = stage_curvature(lambda x: objective(x)[1], x, dtype)
        maxiter = self.maxiter
        if maxiter is None:
            maxiter = min(max(20 * vectors.size(x), 10_000), 1_000_000)
        monitored = self.callback is not None or self.progress
        shortcuts = method.uses_own_search(self.beta, self.line_search)
        # A callback is promised true values, so it rules out interpolated iterates.
        shortcuts &= self.callback is None and self.bounds is None
        criteria = Criteria(
            line_search=in_dtype(search, dtype),
            gtol=None if self.gtol is None else as_scalar(self.gtol, dtype),
            maxiter=as_count(maxiter),
            maxfev=None if self.maxfev is None else as_count(self.maxfev),
            n=as_scalar(vectors.size(x), dtype),
            precision=vectors.coarsest_dtype(objective.output[:2]),
            shortcuts=shortcuts,
            tracks_misfit=shortcuts and self.restart is None and not steering.is_quasi_newton,
        )
        return Problem(
            objective=objective,
            value_only=self.objective.stage_value(variables, x, args) if values_only else None,
            curvature=curvature,
            box=None if self.bounds is None else read_bounds(self.bounds, variables, x),
            steering=steering,
            criteria=criteria,
            monitor=Monitor.of(variables, self.callback, self.progress) if monitored else None,
            norm=float(self.norm),
            history_length=int(maxiter) + 1 if self.history else 0,
        ), x


def _check_history_fits(maxiter: int | Array) -> None:
    if is_traced(maxiter):
        raise TypeError("history=True sizes its arrays by maxiter, so maxiter must be static.")
    if maxiter > history.MOST_ITERATIONS:
        raise ValueError(
            f"history=True holds at most {history.MOST_ITERATIONS:,} iterations, but maxiter is "
            f"{maxiter}. Lower maxiter, or record from a callback."
        )


def as_count(value: Any) -> Array:
    return as_scalar(value if is_traced(value) else min(float(value), _LARGEST_COUNT), np.int32)
