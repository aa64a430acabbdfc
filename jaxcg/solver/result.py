"""What a solve returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import is_traced, static
from jaxcg._vectors import Tree
from jaxcg.metrics.base import name_of
from jaxcg.solver import parameters
from jaxcg.solver.history import History
from jaxcg.solver.messages import Report, describe

_MOST_ROWS = 30  # of a table; more variables get a summary


class WithResiduals(NamedTuple):
    """The aux of a least-squares solve, inside the loop."""

    residuals: Tree
    aux: Any


class Fit(NamedTuple):
    """What a profile needs to know of a least-squares solve."""

    loss: Any
    variance: Array  # by which `cov` is scaled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve: a pytree, so it passes through `jit`, `vmap` and `grad`.

    Attributes:
        x: The solution or, after a failure, the best point found.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        aux: What `fun` returned beside its value at `x`, or `None`.
        nit: Iterations.
        nfev: Values computed.
        njev: Gradients computed.
        nhev: Products with the Hessian that autodiff computed, to certify a minimum or for the
            search `"exact"`.
        status: A `Status`, as an integer.
        success: Whether `x` is a minimum to the tolerance asked for.
        history: A `History`, or `None`.
        hess_inv: With `hess_inv=True`, the inverse Hessian at `x`, in `ravel_pytree`'s order.
            For `least_squares` that Hessian is $J^\\top J$.
        cov: The same, but after `least_squares` scaled by the residuals' variance.
        stderr: The roots of its diagonal, shaped like `x`.
        residuals: After `least_squares`, those at `x`.
        multipliers: With constraints, a tuple with the Lagrange multipliers of each, shaped like
            its value. The gradient of `fun` is the sum of theirs with these weights.
        violation: With constraints, the most by which any is broken at `x`.
    """

    x: Tree
    fun: Array
    jac: Tree
    aux: Any
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    success: Array
    history: History | None = None
    _precision: str = static("float64")
    hess_inv: Array | None = None
    stderr: Tree = None
    _report: Report | None = None
    multipliers: tuple[Tree, ...] | None = None
    violation: Array | None = None
    nhev: Array | None = None
    cov: Array | None = None
    residuals: Tree = None
    _bounds: tuple[Tree, Tree] | None = None
    _fit: Fit | None = None

    @property
    def message(self) -> str:
        """What happened, with its figures and what to try; for a batch, by groups of lanes."""
        if is_traced(self.status):
            return "Not known while tracing: read the message outside jit or vmap."
        point = self.x, self.jac, self.violation
        return describe(self.status, self.success, *point, self._report, self._precision)

    @property
    def metric(self) -> str:
        """What the solve learnt from: `"none"`, `"diagonal"`, `"64 pairs"`, `"dense"` or
        `"Jacobian"`."""
        if self._report is None or is_traced(self._report):
            return "Not known here: read it outside jit or vmap."
        return ", ".join(name_of(int(k)) for k in np.unique(self._report.figures[..., -1]))

    def stderr_of(self, function: Callable[[Tree], Tree]) -> Tree:
        """The standard error of each entry of `function(x)`, by the delta method."""
        if self.cov is None:
            raise ValueError("stderr_of needs the covariance. Pass hess_inv=True to the fit.")
        return parameters.delta_method(function, self.x, self.jac, self.cov)

    def __repr__(self) -> str:
        table = self._table()
        return self._summary(table) + (f"\n\n{parameters.as_text(table)}" if table else "")

    def _repr_html_(self) -> str:
        table = self._table()
        summary = f"<pre>{parameters.escaped(self._summary(table))}</pre>"
        return summary + (parameters.as_html(table) if table else "")

    @property
    def _has_numbers(self) -> bool:
        return isinstance(self.status, Array | np.ndarray) and self.status.dtype.kind == "i"

    def _table(self) -> list[parameters.Row]:
        """Empty for a batch, for many variables, or while tracing."""
        if (
            not self._has_numbers
            or self.status.ndim
            or is_traced(self)
            or vectors.size(self.jac) > _MOST_ROWS
        ):
            return []
        return list(parameters.rows(self.x, self.jac, self.stderr, self._bounds))

    def _summary(self, table: list[parameters.Row]) -> str:
        left_out = {
            "x": bool(table),
            "stderr": bool(table) or self.stderr is None,
            "violation": self.violation is None,
        }
        names = "success", "fun", "x", "stderr", "violation", "nit", "nfev", "njev"
        rows = {name: _brief(getattr(self, name)) for name in names if not left_out.get(name)}
        rows = {"message": self.message, **rows} if self._has_numbers else rows
        width = max(8, *map(len, rows))
        return "\n".join(f"{name:>{width}}: {text}" for name, text in rows.items())


def _brief(tree: Tree) -> str:
    leaves = jax.tree.leaves(tree)
    if len(leaves) > 4:
        return f"{type(tree).__name__} with {len(leaves)} leaves"
    with np.printoptions(threshold=8, edgeitems=3, precision=6):
        return " ".join(str(tree).split())
