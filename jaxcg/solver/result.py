"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._checks import is_traced, static
from jaxcg._vectors import Tree
from jaxcg.solver.history import History


class Status(enum.IntEnum):
    """Why a solve ended. `Result.status` holds these as integers.

    Attributes:
        RUNNING: Not ended; seen by callbacks and in a `Solver`'s state.
        CONVERGED: The gradient is within the tolerance.
        WORKING_PRECISION: Rounding ended progress at a minimum. A success unless `gtol` was given.
        MAX_ITERATIONS: `maxiter` was reached.
        MAX_EVALUATIONS: `maxfev` was reached.
        LINE_SEARCH_FAILED: No acceptable step, even along the gradient.
        NOT_FINITE: `x0`, or the value or gradient there, is NaN or infinite.
        UNBOUNDED: The function appears to fall without limit.
        STOPPED: The callback asked to stop.
        INVALID_BOUNDS: Traced bounds were NaN or left no room.
    """

    RUNNING = -1
    CONVERGED = 0
    WORKING_PRECISION = 1
    MAX_ITERATIONS = 2
    MAX_EVALUATIONS = 3
    LINE_SEARCH_FAILED = 4
    NOT_FINITE = 5
    UNBOUNDED = 6
    STOPPED = 7
    INVALID_BOUNDS = 8


_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: the gradient is within the tolerance.",
    Status.WORKING_PRECISION: "Converged to working precision: rounding prevents further progress.",
    Status.MAX_ITERATIONS: "Reached the iteration limit. Raise maxiter, or rescale the variables.",
    Status.MAX_EVALUATIONS: "Reached the evaluation limit. Raise maxfev.",
    Status.LINE_SEARCH_FAILED: (
        "The line search failed. Check the gradient: it may be wrong, or the function may have a "
        "kink or be noisy here. If this is the edge of its domain, pass bounds."
    ),
    Status.NOT_FINITE: "Not finite at the start: x0, its value or its gradient holds NaN or inf.",
    Status.UNBOUNDED: "The function appears to be unbounded below.",
    Status.STOPPED: "Stopped by the callback.",
    Status.INVALID_BOUNDS: "Invalid bounds: some are NaN, or lower exceeds upper.",
}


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
        status: A `Status`, as an integer.
        success: Whether `x` is a minimum to the tolerance asked for.
        history: A `History`, or `None`.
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

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many lanes have each status."""
        if is_traced(self.status):
            return "Not known while tracing: read the message outside jit or vmap."
        status, success = np.asarray(self.status), np.asarray(self.success)
        if status.ndim == 0:
            return self._explain(Status(int(status)), bool(success))
        return " ".join(
            f"[{np.sum(status == code)} of {status.size}] "
            + self._explain(Status(int(code)), bool(success[status == code].all()))
            for code in np.unique(status)
        )

    def _explain(self, status: Status, success: bool) -> str:
        message = _MESSAGES[status]
        if status == Status.WORKING_PRECISION and not success:
            message += " The gradient is still above gtol."
        at_limit = status in (Status.WORKING_PRECISION, Status.LINE_SEARCH_FAILED) and not success
        if at_limit and self._precision != "float64":
            message += (
                f" {self._precision} limits the accuracy: for 64 bits, start with "
                "jax.config.update('jax_enable_x64', True) and pass a float64 x0."
            )
        return message

    def __repr__(self) -> str:
        rows = {
            name: _brief(getattr(self, name))
            for name in ("success", "fun", "x", "nit", "nfev", "njev")
        }
        if isinstance(self.status, Array | np.ndarray) and self.status.dtype.kind == "i":
            rows = {"message": self.message, **rows}
        return "\n".join(f"{name:>8}: {text}" for name, text in rows.items())


def _brief(tree: Tree) -> str:
    leaves = jax.tree.leaves(tree)
    if len(leaves) > 4:
        return f"{type(tree).__name__} with {len(leaves)} leaves"
    with np.printoptions(threshold=8, edgeitems=3, precision=6):
        return " ".join(str(tree).split())


def is_solved(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.WORKING_PRECISION))
