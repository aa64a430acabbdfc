"""A `Solver`'s state: between the solver's arrays and the leaves of `x0`, as users store it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._xla import packing
from jaxcg._xla.sums import join
from jaxcg.checkpoint import codec
from jaxcg.checkpoint.layout import Direction, State
from jaxcg.drivers.inputs.variables import Variables
from jaxcg.solver import loop
from jaxcg.solver.loop import Problem


def to_stored(variables: Variables, state: State) -> State:
    jac = variables.unpack(jax.tree.map(jnp.conj, state.jac), with_fixed=False)
    direction, shapes = state.direction, variables.stored_apart
    direction = _split(direction, shapes) if shapes else direction
    return state._replace(x=variables.unpack(state.x), jac=jac, direction=direction)


def from_stored(variables: Variables, problem: Problem, state: State, x: list[Array]) -> State:
    jac = jax.tree.map(jnp.conj, variables.pack(state.jac))
    direction, shapes = state.direction, variables.stored_apart
    direction = _join(direction, shapes) if shapes else direction
    state = state._replace(x=x, jac=jac, direction=direction)
    _check_layout(problem, state)
    return state


@functools.partial(jax.jit, static_argnums=1)
def _split(direction: Direction, shapes: packing.Shapes) -> Direction:
    return _map_vectors(lambda leaves: packing.split(leaves[0], shapes), direction, ndim=1)


@functools.partial(jax.jit, static_argnums=1)
def _join(direction: Direction, shapes: packing.Shapes) -> Direction:
    return _map_vectors(lambda leaves: [join(leaves)], direction, ndim=len(shapes[0]))


def _map_vectors(change: Callable[[list[Array]], Any], direction: Direction, ndim: int) -> Any:
    """Vectors are the lists. One whose first leaf has more than `ndim` axes is a stack of them."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list)

    def visit(node: Any) -> Any:
        if not is_vector(node):
            return node
        return (jax.vmap(change) if node[0].ndim > ndim else change)(node)

    return jax.tree.map(visit, direction, is_leaf=is_vector)


def _check_layout(problem: Problem, state: State) -> None:
    def layout(state: State) -> Any:
        return jax.tree.map(jnp.shape, (state.direction, state.history))

    if layout(state) != layout(
        jax.eval_shape(lambda: codec.encode(loop.initial_state(problem, state.x)))
    ):
        raise ValueError(
            "state does not fit this Solver: beta, memory, history and (with history) maxiter must "
            "be those of the Solver that made it."
        )
