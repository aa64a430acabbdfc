"""Solve one problem with one rule after another: time each solve, and judge its answer."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

import jaxcg
from jaxcg.bench._selection import Rule
from jaxcg.bench._settings import Settings
from jaxcg.problems import Problem

_REPEATS = 5
_SHORT = 0.02  # seconds; a solve that takes less is timed `_REPEATS` times


class Trial:
    """A problem and its compiled programs, which are freed with it."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._settings = settings
        self._x0 = jax.device_put(problem.x0)
        self._evaluate = jax.jit(jax.value_and_grad(problem.fun))
        self._solve = functools.partial(settings.solve, problem.fun)
        self._shared = jax.jit(self._solve)

    def measure(self, rule: Rule) -> dict[str, Any]:
        """The fields of a `Run` that are measured."""
        solve = functools.partial(self._program(rule), self._x0, **self._settings.inputs())
        _, compile_seconds = _timed(solve, maxiter=0)
        maxiter = min(int(self._settings.maxiter), 2**31 - 2)
        result, seconds = _timed(solve, maxiter)
        if seconds < _SHORT:
            seconds = min(seconds, *(_timed(solve, maxiter)[1] for _ in range(_REPEATS - 1)))
        return {
            "status": jaxcg.Status(int(result.status)).name.lower(),
            "nit": int(result.nit),
            "nfev": int(result.nfev),
            "njev": int(result.njev),
            "seconds": float(f"{seconds:.4g}"),
            "compile_seconds": float(f"{compile_seconds:.4g}"),
            **self._judge(result.x),
        }

    def _program(self, rule: Rule) -> Callable[..., jaxcg.Result]:
        if isinstance(rule, Partial) and all(map(_is_numeric, jax.tree.leaves(rule))):
            # Its arguments are inputs, so rules that differ only in those share one compile.
            return functools.partial(self._shared, rule=rule)
        return jax.jit(functools.partial(self._solve, rule=rule))

    def _judge(self, x: jax.Array) -> dict[str, Any]:
        """Success by our own test, without taking the solver's word."""
        value, gradient = jax.device_get(self._evaluate(x))
        with np.errstate(all="ignore"):
            norm = float(np.linalg.norm(np.ravel(gradient), self._settings.norm))
        success = bool(np.isfinite(value) and norm <= self._settings.gtol)
        return {"success": success, "fun": float(value), "grad_norm": norm}


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number)


def _timed(solve: Callable[..., jaxcg.Result], maxiter: int) -> tuple[jaxcg.Result, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(solve(maxiter=maxiter))
    return result, time.perf_counter() - start
