"""The pass of `solver/step.py`, compiled for Python to call once per evaluation."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import certify
from jaxcg._control import like, select
from jaxcg._precision import NOISE_MARGIN, tolerances
from jaxcg._vectors import Tree
from jaxcg.drivers.host.interpreter import ask, interpreted
from jaxcg.drivers.scipy.differences import Errors
from jaxcg.drivers.scipy.objective import Point
from jaxcg.solver import certifying, loop, searching, step
from jaxcg.solver.messages import Report
from jaxcg.solver.method import Method
from jaxcg.solver.state import Control, SolverState
from jaxcg.solver.status import Status
from jaxcg.solver.termination import DefaultTest
from jaxcg.solver.trial import Evaluation

_COMPILED_PROGRAMS_KEPT = 32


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


class View(NamedTuple):
    """What Python needs to know of the state."""

    status: int
    success: bool
    nit: int
    value: float
    gradient_norm: float
    threshold: float
    phase: int
    needs_gradient: bool

    @classmethod
    def of(cls, method: Method, state: SolverState) -> Array:
        """As one array, since each that crosses to the host has its price."""
        control, policy = state.control, method.policy
        entries = (
            control.status,
            policy.termination.is_success(control.status),
            control.nit,
            control.value,
            step.gradient_norm(method, state.x, state.g),
            policy.termination.threshold(control.test),
            control.phase,
            searching.needs_gradient(control.phase, control.search)
            | (not policy.line_search._values_only),
        )
        return jnp.stack([entry.astype(method.dtype) for entry in entries])

    @classmethod
    def read(cls, entries: list[float]) -> "View":
        return cls._make(kind(e) for kind, e in zip(_VIEW_TYPES, entries, strict=True))


_VIEW_TYPES = tuple(View.__annotations__.values())


class Passes:
    """One solve: `wanted` is the point to evaluate next, and `take_in` gets the result."""

    def __init__(self, method: Method, x0: np.ndarray, interpolates: bool) -> None:
        with own_mode():
            leaves, structure = jax.tree.flatten((method, [x0], np.bool_(interpolates)))
            self._programs = _compiled(structure, tuple(map(jax.typeof, leaves)))
            self._fixed, self._state = self._programs.start(*leaves)
        self.wanted = self.iterate = x0

    def take_in(self, point: Point, has_gradient: bool = True, again: Errors | None = None) -> None:
        """With `again`, the point is the iterate, with a better gradient that has those errors."""
        scalars = point.value, has_gradient, again is not None, *(again or Errors(0, 0))
        news = np.concatenate([point.x, point.g, scalars])
        with own_mode():
            self._state, output = self._programs.advance(self._fixed, self._state, news)
        self._read(output)

    def certify(self, evaluate: Callable[[np.ndarray, bool], Point], noise: float) -> None:
        """`evaluate(x, needs_gradient)`, whose values have at least that noise."""

        def answer(question: np.ndarray) -> np.ndarray:
            point = evaluate(question[:-1], bool(question[-1]))
            return np.append(point.g, point.value)

        inputs = self._fixed, self._state, np.float64(noise)
        if self._programs.certify is None:
            self._programs.certify = interpreted(_certified, own_mode, *inputs)
        self._state, output = self._programs.certify(answer, *inputs)
        self._read(output)

    def _read(self, news: Array) -> None:
        with own_mode():
            output, n = np.asarray(news), len(self.iterate)
        self.wanted, self.iterate = output[:n], output[n : 2 * n]
        self.view = View.read(output[2 * n :].tolist())

    def finish(self) -> tuple[Point, Report]:
        with own_mode():
            g, report = jax.device_get(self._programs.finish(self._fixed, self._state))
        return Point(self.iterate, self.view.value, g), report


@dataclasses.dataclass
class _Programs:
    start: Callable[..., Any]
    advance: Callable[..., Any]
    finish: Callable[..., Any]
    certify: Callable[..., Any] | None = None  # compiled when a solve first needs it


@functools.lru_cache(maxsize=_COMPILED_PROGRAMS_KEPT)
def _compiled(structure: Any, _types: Hashable) -> _Programs:
    def jaxcg_start(*leaves: Array) -> tuple[_Packed, _Packed]:
        method, x0, interpolates = structure.unflatten(leaves)
        state = step.initial_state(method, x0)
        estimate = state.control.estimate._replace(abandoned=~interpolates)
        state = state._replace(control=state.control._replace(estimate=estimate))
        return _Packed.of((method, x0)), _Packed.of(state)

    def jaxcg_advance(fixed: _Packed, packed: _Packed, news: Array) -> tuple[_Packed, Array]:
        (method, x0), before = fixed.tree, packed.tree
        (x, g), (value, has_gradient, again, *errors) = jnp.split(news[:-5], 2), news[-5:]
        evaluation = Evaluation([x], value, [g], has_gradient=has_gradient > 0)
        control = select(again > 0, _doubted(method, before.control, *errors), before.control)
        state = step.take_in(
            method, before._replace(control=control), evaluation, jnp.asarray(True), x0
        )
        control = select(again > 0, _with_drift(state.control, 0), state.control)
        return _with_output(method, like(state._replace(control=control), before))

    def jaxcg_finish(fixed: _Packed, packed: _Packed) -> tuple[Array, Report]:
        (method, _), state = fixed.tree, packed.tree
        return state.g[0], loop._report(method, state)

    advance = jax.jit(jaxcg_advance, donate_argnums=1)
    return _Programs(jax.jit(jaxcg_start), advance, jax.jit(jaxcg_finish))


def _certified(fixed: "_Packed", packed: "_Packed", noise: Array) -> tuple["_Packed", Array]:
    def evaluate(x: Tree, needs_gradient: bool = True) -> tuple[Array, Tree]:
        answer = ask(jnp.append(x[0], float(needs_gradient)))
        return answer[-1], [answer[:-1]]

    problem = functools.partial(certify.Problem, evaluate, lambda x: evaluate(x, False)[0], None)
    (method, _), state = fixed.tree, packed.tree
    test = state.control.test._replace(jump=jnp.maximum(state.control.test.jump, noise))
    state = state._replace(control=state.control._replace(test=test))
    return _with_output(method, certifying.certified(method, problem, state))


def _with_output(method: Method, state: SolverState) -> tuple["_Packed", Array]:
    output = *step.next_point(method, state), *state.x, View.of(method, state)
    return _Packed.of(state), jnp.concatenate(output)


def _doubted(method: Method, control: Control, noise: Array, gradient_error: Array) -> Control:
    """Asking for the iterate again. It passes for an interpolated one, so the metric is kept."""
    control = _with_drift(control.asking_for(0), 1)._replace(
        status=jnp.int32(Status.RUNNING), progress=control.progress._replace(noise=noise)
    )
    if not isinstance(method.policy.termination, DefaultTest):
        return control
    # A gradient within its error calls for the certifier, where otherwise a stall would have to.
    usual = tolerances(method.policy.precision).gradient * jnp.minimum(
        control.test.peak_magnitude, 1
    )
    threshold = jnp.maximum(usual, NOISE_MARGIN * gradient_error)
    return control._replace(test=control.test._replace(threshold=threshold))


def _with_drift(control: Control, drift: float) -> Control:
    estimate = control.estimate._replace(drift=jnp.full_like(control.value, drift))
    return control._replace(estimate=estimate)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """A pytree with its scalars in one array, since a call pays for each argument and result."""

    scalars: Array
    arrays: list[Array]
    layout: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree) -> "_Packed":
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
        dtypes = tuple(leaf.dtype if _is_number(leaf) else None for leaf in leaves)
        scalars = jnp.stack([leaf.astype(jnp.float64) for leaf in leaves if _is_number(leaf)])
        return cls(scalars, [leaf for leaf in leaves if not _is_number(leaf)], (structure, dtypes))

    @property
    def tree(self) -> Tree:
        (structure, dtypes), scalars, arrays = self.layout, iter(self.scalars), iter(self.arrays)
        leaves = (next(arrays) if d is None else next(scalars).astype(d) for d in dtypes)
        return structure.unflatten(leaves)


def _is_number(leaf: Array) -> bool:
    return leaf.ndim == 0 and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
