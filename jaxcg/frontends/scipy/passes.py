"""The Python driver, with a user's NumPy functions for its answers."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._control import like
from jaxcg._precision import NOISE_MARGIN, tolerances
from jaxcg._vectors import Tree
from jaxcg._xla.staging import call_compiled
from jaxcg.constrained import loop as constrained
from jaxcg.frontends.scipy import outside
from jaxcg.frontends.scipy.constraints import HostConstraints
from jaxcg.frontends.scipy.differences import Errors
from jaxcg.frontends.scipy.objective import HostObjective, OnHost, Point
from jaxcg.loop.stepper import Stepper
from jaxcg.objective.autodiff import Curvature
from jaxcg.objective.staged import Objective
from jaxcg.solver import loop, step
from jaxcg.solver.method import Method
from jaxcg.solver.result import Result
from jaxcg.solver.state import Control, SolverState
from jaxcg.solver.status import Status
from jaxcg.solver.termination import DefaultTest

_NUMBER = jax.ShapeDtypeStruct((), np.float64)


@contextlib.contextmanager
def own_mode() -> Iterator[None]:
    """For the solver's own arithmetic. The user's `fun`, `jac` and callback never run in it.

    Whatever the caller traces or guards, Python needs each pass's numbers on the host at once.
    """
    with (
        jax.core.eval_context(),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


class Passes:
    """One solve."""

    def __init__(
        self,
        method: Method,
        objective: HostObjective,
        constraints: HostConstraints | None,
        x0: np.ndarray,
        interpolates: bool,
    ) -> None:
        def full(x: list[np.ndarray]) -> Tree:
            if self._judged is None or constraints is None:
                point = objective.point(x[0])
            else:
                point = outside.continued(objective, x[0], self._judged, inside(), constraints.box)
            return np.float64(point.value), [point.g], None

        def inside() -> np.ndarray:
            return self._iterates / self._count

        def value(x: list[np.ndarray]) -> Tree:
            return np.float64(objective.value(x[0], with_gradient=self._stepper.is_waiting))

        self._judged: np.ndarray | None = None  # the iterate, while the certifier runs
        self._iterates, self._count = np.zeros_like(x0), 0  # whose mean is well inside
        vector = jax.ShapeDtypeStruct(x0.shape, x0.dtype)
        both: Any = OnHost(full, (_NUMBER, [vector], None))
        alone: Any = OnHost(value, _NUMBER)
        backtracks = method.policy.line_search._values_only
        problem = loop.Problem(Objective(both, alone, Curvature(None), backtracks, False), method)
        self._method, self.is_constrained = method, constraints is not None
        if constraints is None:
            self._stepper = Stepper(loop.of_solve, (problem, None, [x0]), own_mode)
        else:
            inputs = constraints.added_to(problem), None, [x0]
            self._stepper = Stepper(constrained.of_solve, inputs, own_mode)
        self._set("estimate", abandoned=not interpolates)

    @property
    def _state(self) -> SolverState:
        whole = self._stepper.state
        return whole.state.inner if self.is_constrained else whole

    @_state.setter
    def _state(self, new: SolverState) -> None:
        old = self._stepper.state
        whole = old._replace(state=old.state._replace(inner=new)) if self.is_constrained else new
        self._stepper.state = whole

    @property
    def control(self) -> Control:
        return self._state.control

    @property
    def is_stepping(self) -> bool:
        return self._stepper.is_stepping

    @property
    def is_waiting(self) -> bool:
        return self._stepper.is_waiting

    @property
    def iterate(self) -> np.ndarray:
        return np.array(self._state.x[0])

    @property
    def move(self) -> np.ndarray:
        """From the iterate toward the next trial."""
        state = self._state
        return np.asarray(state.control.search.step) * np.asarray(state.direction.d[0])

    def step(self) -> None:
        self._stepper.step()
        if self.is_constrained:
            self._iterates, self._count = self._iterates + self.iterate, self._count + 1

    def gradient_norm(self) -> float:
        with own_mode():
            state = self._state
            return float(call_compiled(step.gradient_norm, self._method, state.x, state.g))

    def certify(self, noise: float) -> None:
        """The values have at least that noise."""
        self._set("test", jump=np.maximum(np.asarray(self.control.test.jump), noise))
        self._judged = self.iterate
        self._stepper.review()
        self._judged = None

    def evaluate_again(self, point: Point, errors: Errors) -> None:
        """Take in a better gradient at the iterate, which has these errors."""
        if self.is_constrained:
            self._state = self._state._replace(aux=self._state.aux._replace(g=[point.g]))
            return
        with own_mode():
            control = call_compiled(
                _reevaluating, self._method, self.control, *map(np.float64, errors)
            )
        self._state = self._state._replace(control=control)
        self.step()
        self._set("estimate", drift=0)

    def finish(self) -> Result:
        found = jax.tree.map(np.array, self._stepper.finish())
        return found[0] if self.is_constrained else found

    def _set(self, group: str, **fields: Any) -> None:
        state, old = self._state, getattr(self.control, group)
        new = old._replace(**{k: np.asarray(v, getattr(old, k).dtype) for k, v in fields.items()})
        self._state = state._replace(control=state.control._replace(**{group: new}))


def _reevaluating(method: Method, old: Control, noise: Array, gradient_error: Array) -> Control:
    """Asking for the iterate again. It passes for an interpolated one, so the metric is kept."""
    control = old.asking_for(0)._replace(
        status=jnp.int32(Status.RUNNING),
        progress=old.progress._replace(noise=noise),
        estimate=old.estimate._replace(drift=1),
    )
    if isinstance(method.policy.termination, DefaultTest):
        # A gradient within its error calls for the certifier, as otherwise a stall must.
        usual = tolerances(method.policy.precision).gradient
        usual *= jnp.minimum(control.test.peak_magnitude, 1)
        threshold = jnp.maximum(usual, NOISE_MARGIN * gradient_error)
        control = control._replace(test=control.test._replace(threshold=threshold))
    return like(control, old)
