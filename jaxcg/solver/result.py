"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._checks import is_traced, static
from jaxcg._vectors import Tree
from jaxcg.metrics.base import name_of
from jaxcg.solver.history import History
from jaxcg.solver.messages import Report, describe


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
        stderr: The roots of its diagonal, shaped like `x`.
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

    @property
    def message(self) -> str:
        """What happened, with its figures and what to try; for a batch, by groups of lanes."""
        if is_traced(self.status):
            return "Not known while tracing: read the message outside jit or vmap."
        point = self.x, self.jac, self.violation
        return describe(self.status, self.success, *point, self._report, self._precision)

    @property
    def metric(self) -> str:
        """What the solve learnt from: `"none"`, `"diagonal"`, `"64 pairs"` or `"dense"`."""
        if self._report is None or is_traced(self._report):
            return "Not known here: read it outside jit or vmap."
        return ", ".join(name_of(int(k)) for k in np.unique(self._report.figures[..., -1]))

    def __repr__(self) -> str:
        rows = {
            name: _brief(getattr(self, name))
            for name in ("success", "fun", "x", "violation", "nit", "nfev", "njev")
            if name != "violation" or self.violation is not None
        }
        if isinstance(self.status, Array | np.ndarray) and self.status.dtype.kind == "i":
            rows = {"message": self.message, **rows}
        width = max(8, *map(len, rows))
        return "\n".join(f"{name:>{width}}: {text}" for name, text in rows.items())


def _brief(tree: Tree) -> str:
    leaves = jax.tree.leaves(tree)
    if len(leaves) > 4:
        return f"{type(tree).__name__} with {len(leaves)} leaves"
    with np.printoptions(threshold=8, edgeitems=3, precision=6):
        return " ".join(str(tree).split())
