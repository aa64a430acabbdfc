"""Constraints that Python evaluates, for the interior-point method with BFGS's Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._checks import leave_room
from jaxcg._vectors import Tree
from jaxcg._xla.products import matmul
from jaxcg.constrained.lagrangian import Constraints, Dual, Penalty
from jaxcg.constrained.problem import ConstrainedProblem
from jaxcg.frontends.constrained import MOST_ROWS
from jaxcg.frontends.inputs.constraints import Constraint
from jaxcg.frontends.inputs.variables import filled
from jaxcg.frontends.scipy.differences import Differences
from jaxcg.frontends.scipy.objective import OnHost
from jaxcg.objective.autodiff import Curvature
from jaxcg.solver.loop import Problem


class _One:
    def __init__(self, given: Constraint, x0: np.ndarray, box: tuple[np.ndarray, ...]) -> None:
        self.given, self.size = given, -1
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self.size = self.values(x0).size
        if callable(given.jac):  # a bad one is to cost no call of `fun`
            self.jacobian(x0)
        self._differences = Differences(box[0], box[1], None, None, is_central=True)
        try:
            sides = filled(given.lower, -np.inf), filled(given.upper, np.inf), given.is_kept
            self.sides = [np.broadcast_to(np.ravel(a), self.size).astype(float) for a in sides]
        except ValueError as error:
            raise ValueError(
                f"The lb and ub of {given.name} must fit its value: {error}"
            ) from error
        if not np.all(leave_room(*self.sides[:2])):
            raise ValueError(f"The lb and ub of {given.name} hold NaN, or leave no room.")

    def values(self, x: np.ndarray) -> np.ndarray:
        given = self.given
        if self._last is None or not np.array_equal(self._last[0], x):
            found = given.fun(x.copy(), *given.args) if given.matrix is None else given.matrix @ x
            self._last = x.copy(), self._numbers("fun", found, (self.size,))
        return self._last[1]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        given = self.given
        if given.matrix is None and not callable(given.jac):
            return self._differences.jacobian(self.values, x)
        found: Any = given.jac(x.copy(), *given.args) if given.matrix is None else given.matrix
        found = found.toarray() if hasattr(found, "toarray") else found
        return self._numbers("jac", found, (self.size, x.size))

    def _numbers(self, name: str, output: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            if output is None or np.iscomplexobj(output):
                raise TypeError
            array = np.array(output, float)
            if array.ndim == len(shape) == 2 and array.shape != shape:
                raise ValueError
            return array.reshape(shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The {name} of {self.given.name} must return real numbers, of the shape {shape}; "
                f"got {output!r}."
            ) from error


class HostConstraints:
    def __init__(
        self, given: tuple[Constraint, ...], x0: np.ndarray, box: tuple[np.ndarray, ...]
    ) -> None:
        self.box = box
        self._each, self._n = [_One(one, x0, box) for one in given], x0.size
        self.lower, self.upper, kept = np.concatenate([one.sides for one in self._each], axis=1)
        self._is_kept = (kept != 0) & (self.lower < self.upper)
        if (rows := x0.size + self.lower.size) > MOST_ROWS:
            raise ValueError(
                f"jaxcg.scipy_method takes at most {MOST_ROWS:,} variables and constraints "
                f"together; got {rows:,}. Write them in JAX, and call jaxcg.minimize."
            )

    @property
    def keeps_feasible(self) -> bool:
        return bool(self._is_kept.any())

    def values(self, x: np.ndarray) -> np.ndarray:
        if np.isnan(x).any():  # such a point is not within the bounds
            return np.full_like(self.lower, np.nan)
        return np.concatenate([one.values(x) for one in self._each])

    def violation(self, x: np.ndarray) -> float:
        c = self.values(x)
        return float(np.max(np.maximum(self.lower - c, c - self.upper), initial=0))

    def allow(self, x: np.ndarray) -> bool:
        """Whether `fun` may be called at `x`."""
        c = self.values(x)
        return bool(np.all((self.lower <= c) & (c <= self.upper) | ~self._is_kept))

    def added_to(self, problem: Problem) -> ConstrainedProblem:
        def jacobian(x: list[np.ndarray], *_: Any) -> tuple[np.ndarray, None]:
            return np.concatenate([one.jacobian(x[0]) for one in self._each]), None

        c, matrix = (
            jax.ShapeDtypeStruct((self.lower.size, *n), np.float64) for n in ((), (self._n,))
        )
        fun: Any = OnHost(lambda x: self.values(x[0]), c)
        layout = jax.tree.structure((0,)), (c.shape,), problem.method.policy.precision
        sides_and_layout: Any = self.lower, self.upper, self._is_kept, *layout
        constraints = Constraints(fun, *sides_and_layout)
        derivatives = OnHost(jacobian, (matrix, None))
        full: Any = _ByJacobian(constraints, derivatives)
        penalty = Penalty(full, Curvature(None))
        return ConstrainedProblem(
            problem.objective, problem.method, constraints, penalty, derivatives
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ByJacobian:
    """`Penalty.full`, for the certifier."""

    constraints: Constraints
    derivatives: Callable[..., tuple[Array, None]]

    def __call__(self, dual: Dual, x: Tree) -> tuple[Array, Tree, Array]:
        c, (jacobian, _) = self.constraints.fun(x), self.derivatives(x)
        multipliers = self.constraints.updated(c, dual)
        jacobian = jnp.where(multipliers[:, None] == 0, 0, jacobian)
        g = -matmul(multipliers, jacobian)
        return self.constraints.penalty(c, dual), [g], c
