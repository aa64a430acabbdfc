"""Derivatives of a solution, by the implicit function theorem.

At a minimum `g(x, θ) = 0`, so `H ẋ = −∂g/∂θ θ̇` for the free variables, while a variable on a bound
moves with that bound. The loop itself is never differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcg import _vectors as vectors
from jaxcg._checks import is_traced
from jaxcg._control import vary, varying_axes
from jaxcg._minimize import linear_solve
from jaxcg._staging import Staged, call_compiled
from jaxcg._vectors import Operator, Tree
from jaxcg.solver.bounds import Box
from jaxcg.solver.result import Result
from jaxcg.solver.state import Problem
from jaxcg.solver.stopping import is_solved

Run = Callable[[Problem, Any], Result]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(run: Run, approximate: bool, problem: Problem, start: Any) -> Result:
    """`run(problem, start)`, with the derivatives of the minimum that it finds."""
    return run(problem, start)


def without_numpy(tree: Tree) -> Tree:
    """Under `jit`, `custom_jvp` fails on a tracer of `vmap` that holds a NumPy array."""
    return jax.tree.map(lambda leaf: jnp.copy(leaf) if is_traced(leaf) else leaf, tree)


def _tangents(
    run: Run, approximate: bool, primals: tuple[Problem, Any], tangents: tuple[Problem, Any]
) -> tuple[Result, Result]:
    problem, dot = primals[0], tangents[0]
    result = differentiable(run, approximate, *primals)
    zero = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), result)
    # Constants that do not change are left out, so data gets no tangent of zeros.
    theta_dot = {i: t for i, t in enumerate(dot.objective.constants) if _is_moving(t)}
    bounds_move = any(map(_is_moving, jax.tree.leaves(dot.box)))
    if not theta_dot and not bounds_move:
        return result, zero

    x, g = result.x, result.jac
    if varying_axes(problem.objective.constants) - varying_axes(x):
        raise NotImplementedError(
            "JAX cannot differentiate a solve that devices share inside shard_map. Call minimize "
            "outside shard_map, with the sharded data in args."
        )
    held_dot = _motion_of_bounds(problem.box, dot.box, x, g) if bounds_move else None
    free = None if problem.box is None else problem.box.is_free(x, g)
    trusted = is_solved(result.status) | approximate

    # The free variables leave the value unchanged to first order, so it needs no linear solve.
    value_dot, g_dot, _ = _push(problem.objective, theta_dot, x, held_dot)
    value_dot = value_dot * jnp.where(trusted, 1, jnp.nan).astype(value_dot.dtype)
    system = _System(
        problem.objective, problem.steering.preconditioner, x, free, trusted, approximate
    )
    x_dot = call_compiled(_solve_with_hessian, system, jax.tree.map(jnp.negative, g_dot))
    x_dot = x_dot if held_dot is None else optax.tree.add(x_dot, held_dot)
    _, g_dot, aux_dot = _push(problem.objective, theta_dot, x, x_dot)
    jac_dot = optax.tree.conj(g_dot)
    return result, dataclasses.replace(zero, x=x_dot, fun=value_dot, jac=jac_dot, aux=aux_dot)


differentiable.defjvp(_tangents, symbolic_zeros=True)


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _push(objective: Staged, theta_dot: dict[int, Array], x: Tree, x_dot: Tree | None) -> Tree:
    """The tangents of the objective's outputs. `x_dot=None` holds `x` still."""

    def evaluate(theta: dict[int, Array], moved: Tree | None) -> Tree:
        constants = [theta.get(i, constant) for i, constant in enumerate(objective.constants)]
        return Staged(constants, objective.program)(x if moved is None else moved)

    theta = {i: jnp.asarray(objective.constants[i]) for i in theta_dot}
    return jax.jvp(evaluate, (theta, None if x_dot is None else x), (theta_dot, x_dot))[1]


def _motion_of_bounds(box: Box | None, box_dot: Box | None, x: Tree, g: Tree) -> Tree:
    assert box is not None and box_dot is not None

    def motion(x: Array, g: Array, free: Array, lower: Array, *dots: Any) -> Array:
        lower_dot, upper_dot = (t if _is_moving(t) else jnp.zeros_like(x) for t in dots)
        return jnp.where(free, 0, jnp.where((x <= lower) & (g >= 0), lower_dot, upper_dot))

    return jax.tree.map(motion, x, g, box.is_free(x, g), box.lower, *box_dot)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _System:
    objective: Staged
    preconditioner: Operator | None
    x: Tree
    free: Tree | None
    trusted: Array
    approximate: bool

    def restrict(self, v: Tree) -> Tree:
        return v if self.free is None else vectors.masked(self.free, v)

    def precondition(self, v: Tree) -> Tree:
        return v if self.preconditioner is None else self.restrict(self.preconditioner(v))


def _solve_with_hessian(system: _System, b: Tree) -> Tree:
    """`H⁻¹ b` over the free variables; NaN unless both the solve and this one converged."""
    # JAX transposes without conjugating, so only the conjugate of H v is symmetric to it. Products
    # are taken in reverse mode, which also works for objectives that use custom_vjp.
    _, pull = jax.vjp(lambda x: optax.tree.conj(system.objective(x)[1]), system.x)

    # Inside shard_map, what the solves close over must vary as their vectors do.
    approximate = vary(jnp.asarray(system.approximate), varying_axes(system.x))

    def matvec(v: Tree) -> Tree:
        return system.restrict(pull(system.restrict(v))[0])

    def solve(matvec: Operator, b: Tree, *, transposed: bool) -> Tree:
        def hessian(v: Tree) -> Tree:
            return optax.tree.conj(matvec(optax.tree.cast_like(v, b)))

        rhs = system.restrict(optax.tree.conj(b))
        usable = jax.tree.map(lambda leaf: jnp.where(system.trusted, leaf, 0), rhs)
        x, converged = linear_solve.solve(hessian, usable, system.precondition)
        good = system.trusted & (converged | approximate)
        if transposed:  # a lane whose result goes unused must not spoil shared parameters
            good |= vectors.mean_abs(b, vectors.scalar_dtype(b)) == 0
        return optax.tree.cast_like(jax.tree.map(lambda a: jnp.where(good, a, jnp.nan), x), b)

    return lax.custom_linear_solve(
        matvec,
        optax.tree.conj(b),
        functools.partial(solve, transposed=False),
        functools.partial(solve, transposed=True),
        symmetric=True,
    )
