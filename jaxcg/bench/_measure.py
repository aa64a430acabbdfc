"""Solve one problem with one rule after another: time each solve, and judge its answer."""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial

import jaxcg
from jaxcg.bench._selection import Rule
from jaxcg.bench._settings import Settings
from jaxcg.frontends.options import as_count
from jaxcg.rules.audit import Audit

_REPEATS = 5
_SHORT = 0.02  # seconds; a solve that takes less is timed `_REPEATS` times

_Solve: TypeAlias = Callable[..., tuple[jaxcg.Result, Audit]]


class Trial:
    """A function and its compiled programs, which serve every start and are freed with it."""

    def __init__(
        self, fun: Callable[..., jax.Array], rules: dict[str, Rule], settings: Settings
    ) -> None:
        self._settings = settings
        self._evaluate = jax.jit(jax.value_and_grad(fun))
        self._solve = functools.partial(settings.solve, fun)
        self._shared = jax.jit(self._solve)
        self._programs = {label: self._program(rule) for label, rule in rules.items()}

    def measure(
        self, label: str, x0: np.ndarray, *args: np.ndarray
    ) -> tuple[dict[str, Any], jax.Array]:
        """The fields of a `Run` that are measured, and the point that the rule reached."""
        start, data = jax.device_put((x0, args))
        solve = functools.partial(
            self._programs[label], start, args=data, **self._settings.inputs()
        )
        _, compile_seconds = _timed(solve, as_count(0))
        maxiter = as_count(self._settings.maxiter)
        (result, audit), seconds = _timed(solve, maxiter)
        if seconds < _SHORT:
            seconds = min(seconds, *(_timed(solve, maxiter)[1] for _ in range(_REPEATS - 1)))
        fields = {
            "status": jaxcg.Status(int(result.status)).name.lower(),
            "nit": int(result.nit),
            "nfev": int(result.nfev),
            "njev": int(result.njev),
            "seconds": float(f"{seconds:.4g}"),
            "compile_seconds": float(f"{compile_seconds:.4g}"),
            "worst_descent": None if np.isnan(audit.worst_descent) else float(audit.worst_descent),
            "uphill": int(audit.uphill),
            "not_finite": int(audit.not_finite),
        }
        return fields | self._judge(result.x, data), result.x

    def _program(self, rule: Rule) -> _Solve:
        if isinstance(rule, Partial) and all(map(_is_numeric, jax.tree.leaves(rule))):
            # Its arguments are inputs, so rules that differ only in those share one compile.
            return functools.partial(self._shared, rule=rule)
        return jax.jit(functools.partial(self._solve, rule=rule))

    def _judge(self, x: jax.Array, data: tuple[jax.Array, ...]) -> dict[str, Any]:
        """Success by our own test, without taking the solver's word."""
        value, gradient = jax.device_get(self._evaluate(x, *data))
        with np.errstate(all="ignore"):
            norm = float(np.linalg.norm(np.ravel(gradient), self._settings.norm))
        success = bool(np.isfinite(value) and norm <= self._settings.gtol)
        return {"success": success, "fun": float(value), "grad_norm": norm}


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number)


def _timed(solve: _Solve, maxiter: jax.Array) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(solve(maxiter=maxiter))
    return result, time.perf_counter() - start
