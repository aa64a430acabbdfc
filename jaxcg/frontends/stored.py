"""Between the solver's own state and the `State` that a `Solver` hands out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._vectors import Tree
from jaxcg._xla import packing
from jaxcg._xla.sums import join
from jaxcg.checkpoint.migration import Leaves, by_path, migrated, under
from jaxcg.checkpoint.state import FORMAT, FORMAT_KEY, Constrained, State, split_objects
from jaxcg.constrained import problem as constrained
from jaxcg.constrained.augmented.step import Outer
from jaxcg.constrained.lagrangian import Parts
from jaxcg.frontends import programs
from jaxcg.frontends.inputs.variables import Variables, as_array, read_start
from jaxcg.frontends.options import Options
from jaxcg.metrics.base import DENSE, DIAGONAL
from jaxcg.solver.loop import Problem
from jaxcg.solver.state import SolverState

_SAME_OPTIONS = (
    "The shapes in x0, and beta, memory, constraints, history and (with history) maxiter, must be "
    "those of the solve that made it."
)


def to_stored(variables: Variables, state: SolverState | constrained.State) -> State:
    if isinstance(state, constrained.State):
        unpack = functools.partial(variables.unpack, with_fixed=False)
        inner, (value, g, aux, c) = state.inner, state.inner.aux
        more = Constrained(value, c, unpack(inner.g), _with_vectors(unpack, state.outer))
        return to_stored(variables, inner._replace(g=g, aux=aux))._replace(constrained=more)
    x, objects = split_objects(variables.unpack(state.x))
    jac = variables.unpack(jax.tree.map(jnp.conj, state.g), with_fixed=False)
    vectors, shapes = (state.direction, state.undetermined), variables.stored_apart
    direction, undetermined = _parted(vectors, shapes) if shapes else vectors
    number = {FORMAT_KEY: jnp.full_like(state.control.nit, FORMAT)}
    control, history = state.control, state.history
    return State(x, jac, state.aux, direction, control, history, undetermined, objects, number)


def from_stored(
    options: Options, stored: State, args: tuple[Any, ...]
) -> tuple[Variables, Problem, SolverState | constrained.State]:
    if not isinstance(stored, State):
        raise TypeError(
            "state must come from this release's Solver.init or Solver.step. Pass a checkpoint "
            f"through solver.upgrade(stored, x0, *args) first. Got a {type(stored).__name__}."
        )
    variables, x = read_start(stored.x)
    problem, x = options.problem(variables, x, args, _extent(by_path(stored.direction.memory)))
    g = jax.tree.map(jnp.conj, variables.pack(stored.jac))
    vectors, shapes = (stored.direction, stored.undetermined), variables.stored_apart
    direction, undetermined = _packed(vectors, shapes) if shapes else vectors
    state = SolverState(x, g, stored.aux, direction, stored.control, stored.history, undetermined)

    fresh = jax.eval_shape(lambda: to_stored(variables, programs.blank(problem, x)))
    more = stored.constrained
    if _shapes(_sized(stored)) != _shapes(_sized(fresh)):
        raise ValueError(f"state does not fit this Solver. {_SAME_OPTIONS}")
    if _shapes(stored.aux) != _shapes(fresh.aux):
        raise ValueError(
            "fun's aux no longer has the shapes of the state's. Pass the state through "
            "solver.upgrade(state, x0, *args) first."
        )
    if more is None:
        return variables, problem, state
    inner = state._replace(
        g=variables.pack(more.lagrangian_g), aux=Parts(more.fun, g, state.aux, more.c)
    )
    return variables, problem, constrained.State(inner, _with_vectors(variables.pack, more.outer))


def _sized(state: State) -> Tree:
    """The parts whose shapes the options decide."""
    return state.direction, state.history, state.constrained


def _with_vectors(change: Callable[[Tree], Tree], outer: Any) -> Any:
    """The interior-point method's state has none that are like `x`."""
    if not isinstance(outer, Outer):
        return outer
    x, parts = outer.safest
    return outer._replace(safest=outer.safest._make((change(x), parts._replace(g=change(parts.g)))))


def upgraded(options: Options, stored: Any, x0: Tree, args: tuple[Any, ...]) -> State:
    """The stored leaves, in the structure and dtypes of a solve from `x0`."""
    leaves, (variables, x) = migrated(stored), read_start(x0)
    problem, x = options.problem(variables, x, args, _extent(under("direction/memory/", leaves)))
    fresh = jax.eval_shape(lambda: to_stored(variables, programs.blank(problem, x)))
    fresh = fresh._replace(x=split_objects(variables.unpack(x))[0])
    own = by_path(fresh)

    have, need = _shapes(leaves), _shapes(own)
    # Format 1 stored the objects in `x` as leaves. They now come from `x0`.
    objects = by_path({"x": fresh.x}).keys() - need.keys()
    differing = {path for path, _ in have.items() ^ need.items()} - objects
    if wrong := sorted(path for path in differing if path.partition("/")[0] != "aux"):
        raise ValueError(
            f"The stored state does not fit this Solver: at {wrong[0]} it has the shape "
            f"{have.get(wrong[0])} in place of {need.get(wrong[0])}. {_SAME_OPTIONS}"
        )
    filled = (a if path in differing else _typed_as(a, leaves[path]) for path, a in own.items())
    state = jax.tree.structure(fresh).unflatten(filled)
    if not differing:
        return state
    problem, x = options.problem(*read_start(state.x), args)
    return state._replace(aux=problem.objective.full(x)[2])


def _typed_as(model: Any, leaf: Any) -> Any:
    # NumPy arrays and keys are parts of `x0` that are not optimised.
    as_it_is = isinstance(model, np.ndarray) or jnp.issubdtype(model.dtype, jax.dtypes.prng_key)
    return leaf if as_it_is else as_array(leaf, model.dtype)


def _shapes(tree: Tree) -> dict[str, tuple[int, ...]]:
    return {path: np.shape(leaf) for path, leaf in by_path(tree).items()}


def _extent(memory: Leaves) -> int:
    """The `Metric.extent` of the metric that holds these leaves."""
    if "r_inverse" in memory:
        return np.shape(memory["r_inverse"])[-1]
    return DENSE if "inverse_hessian" in memory else DIAGONAL if memory else 0


# On one CPU device, and only there, the solver packs a few leaves into one array. A state keeps
# them apart, so that it opens on any machine.
@functools.partial(jax.jit, static_argnums=1)
def _parted(tree: Tree, shapes: packing.Shapes) -> Tree:
    return _map_vectors(lambda leaves: packing.split(leaves[0], shapes), tree, ndim=1)


@functools.partial(jax.jit, static_argnums=1)
def _packed(tree: Tree, shapes: packing.Shapes) -> Tree:
    return _map_vectors(lambda leaves: [join(leaves)], tree, ndim=len(shapes[0]))


def _map_vectors(change: Callable[[list[Array]], Any], tree: Tree, ndim: int) -> Tree:
    """Vectors are the lists. One whose first leaf has more than `ndim` axes is a stack of them."""

    def visit(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        return (jax.vmap(change) if node[0].ndim > ndim else change)(node)

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, list))
