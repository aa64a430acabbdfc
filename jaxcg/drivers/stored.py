"""A `Solver`'s state: between the solver's arrays and the leaves of `x0`, as users store it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.checkpoint import codec, leaves
from jaxcg.checkpoint.layout import State
from jaxcg.drivers.inputs.variables import Variables
from jaxcg.solver import loop
from jaxcg.solver.loop import Problem


def to_stored(variables: Variables, state: State) -> State:
    jac = variables.unpack(jax.tree.map(jnp.conj, state.jac), with_fixed=False)
    direction, shapes = state.direction, variables.stored_apart
    direction = leaves.parted(direction, shapes) if shapes else direction
    return state._replace(x=variables.unpack(state.x), jac=jac, direction=direction)


def from_stored(variables: Variables, problem: Problem, state: State, x: list[Array]) -> State:
    jac = jax.tree.map(jnp.conj, variables.pack(state.jac))
    direction, shapes = state.direction, variables.stored_apart
    direction = leaves.packed(direction, shapes) if shapes else direction
    state = state._replace(x=x, jac=jac, direction=direction)
    _check_layout(problem, state)
    return state


def _check_layout(problem: Problem, state: State) -> None:
    def layout(state: State) -> Any:
        return jax.tree.map(jnp.shape, (state.direction, state.history))

    fresh = jax.eval_shape(lambda: codec.encode(loop.initial_state(problem, state.x)))
    if layout(state) != layout(fresh):
        raise ValueError(
            "state does not fit this Solver: beta, memory, history and (with history) maxiter must "
            "be those of the Solver that made it."
        )
