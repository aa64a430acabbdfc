"""Derivatives of a solution, from the Karush–Kuhn–Tucker conditions and not from the loop.

With the active set fixed, `(x, λ)` is a stationary point of the augmented Lagrangian, which without
constraints is the objective. Its penalty is zero there, but makes the Hessian in `x` positive
definite. A variable on a bound moves with that bound.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcg._control import varying_axes
from jaxcg._matmul import full_precision_by_default
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged, is_moving, stage
from jaxcg.constrained.lagrangian import Constraints, Dual
from jaxcg.sensitivity import pushforward, saddle_point
from jaxcg.sensitivity.hessian import Hessian
from jaxcg.solver.loop import Problem
from jaxcg.solver.result import Result
from jaxcg.solver.status import is_solved
from jaxcg.spaces import Curved, Space

Solution = tuple[Result, Dual]
Inputs = tuple[Staged, Constraints | None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(run: Callable[..., Any], approximate: bool, problem: Problem, start: Any) -> Any:
    """`run(problem, start)`, with the derivatives of the `Result` or `Solution` that it gives."""
    return run(problem, start)


@full_precision_by_default()
def _tangents(run: Callable[..., Any], approximate: bool, primals: Any, tangents: Any) -> Any:
    problem, dot = primals[0], tangents[0]
    solution = differentiable(run, approximate, *primals)
    zeros = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), solution)
    inputs, dots = ((p.objective.full, getattr(p, "constraints", None)) for p in (problem, dot))
    if not _moves((dots, dot.method.space)):
        return solution, zeros
    constraints = inputs[1]
    result, dual = (solution, None) if constraints is None else solution
    space, x, trusted = problem.method.space, result.x, is_solved(result.status) | approximate
    if varying_axes(inputs) - varying_axes(x):
        raise NotImplementedError(
            "JAX cannot differentiate a solve that devices share inside shard_map. Call "
            "minimize outside shard_map, with the sharded data in args."
        )

    if constraints is None or dual is None:
        conditions, jacobian = _unconstrained, None
        hessian = Hessian.of(inputs[0], problem.method, x, result.fun, optax.tree.conj(result.jac))
    else:
        conditions, hessian, jacobian = _constrained(problem, inputs, x, dual)
    carried = _carried(space, dot.method.space, x, hessian.g)
    leaves, structure = jax.tree.flatten(inputs)
    # Inputs that do not change are left out, so data gets no tangent of zeros.
    theta_dot = {i: t for i, t in enumerate(jax.tree.leaves(dots)) if is_moving(t)}

    def push(theta_dot: dict[int, Array], x_dot: Tree | None) -> Tree:
        def evaluate(moved: tuple[dict[int, Array], Tree | None]) -> Tree:
            inputs = structure.unflatten(moved[0].get(i, leaf) for i, leaf in enumerate(leaves))
            return conditions(inputs, x if x_dot is None else moved[1])

        at = {i: jnp.asarray(leaves[i]) for i in theta_dot}, None if x_dot is None else x
        return pushforward.tangents(evaluate, at, (theta_dot, x_dot), hessian.product is not None)

    # The free variables leave the value unchanged to first order, so it needs no linear solve.
    value_dot, (g_dot, r_dot), direct = push(theta_dot, carried)
    b = space.tangent(x, jax.tree.map(jnp.negative, g_dot))
    if not hessian.is_reliable:
        # If the Hessian proves false, its NaN must also reach inputs that autodiff sees no use of.
        nothing = 0 * sum(jnp.sum(t).real.astype(jnp.float32) for t in theta_dot.values())
        b = jax.tree.map(lambda leaf: leaf + jnp.asarray(nothing).astype(leaf.dtype), b)
    v, multipliers_dot = saddle_point.solve(hessian, jacobian, (b, r_dot), trusted, approximate)
    g_dot, aux_dot = jax.tree.map(lambda p, q: p + q if is_moving(p) else p, direct, push({}, v)[2])
    value_dot *= jnp.where(trusted, 1, jnp.nan).astype(value_dot.dtype)
    result_dot = dataclasses.replace(
        zeros if constraints is None else zeros[0],
        x=v if carried is None else optax.tree.add(v, carried),
        fun=value_dot.astype(result.fun.dtype),
        jac=optax.tree.conj(g_dot),
        aux=aux_dot,
    )
    if constraints is None:
        return solution, result_dot
    multipliers, violation = constraints.unpack(multipliers_dot), 0 * value_dot
    result_dot = dataclasses.replace(result_dot, multipliers=multipliers, violation=violation)
    return solution, (result_dot, zeros[1]._replace(multipliers=multipliers_dot))


differentiable.defjvp(_tangents, symbolic_zeros=True)


def matrices(
    problem: Problem, result: Result, dual: Dual | None
) -> tuple[Hessian, saddle_point.Jacobian | None]:
    """Of the KKT system at a solution."""
    full = problem.objective.full
    if dual is None:
        return Hessian.of(full, problem.method, result.x, result.fun, result.jac), None
    return _constrained(problem, (full, getattr(problem, "constraints", None)), result.x, dual)[1:]


def _unconstrained(inputs: Inputs, x: Tree) -> tuple[Array, Tree, Tree]:
    """The Lagrangian; its gradient and the active residuals; the objective's gradient and aux."""
    value, g, aux = inputs[0](x)
    return value, (g, None), (g, aux)


def _constrained(
    problem: Problem, inputs: Any, x: Tree, dual: Dual
) -> tuple[Callable[..., Tree], Hessian, saddle_point.Jacobian]:
    """The same function with constraints, and its derivatives in `x`."""
    constraints, multipliers, space = inputs[1], dual.multipliers, problem.method.space
    active = (multipliers != 0) | (constraints.lower == constraints.upper)
    penalties = jnp.where(active, dual.penalties, 0)

    def residuals(constraints: Constraints, x: Tree) -> Array:
        limit = jnp.where(multipliers < 0, constraints.upper, constraints.lower)
        return jnp.where(active, constraints.fun(x) - limit, 0)

    # What is left of the residuals is error, which the penalty would magnify.
    left = lax.stop_gradient(residuals(constraints, x))

    def conditions(inputs: Any, x: Tree) -> tuple[Array, Tree, Tree]:
        value, _, (g, aux) = _unconstrained(inputs, x)
        r, pull = jax.vjp(lambda x: residuals(inputs[1], x) - left, x)
        (added,) = pull(penalties * r - multipliers)
        value = value.astype(r.dtype) + jnp.sum(r * (penalties * r / 2 - multipliers))
        return value, (optax.tree.add(g, optax.tree.conj(added)), r), (g, aux)

    def lagrangian(x: Tree) -> tuple[Array, Tree]:
        value, (g, _), _ = conditions((inputs[0].plain(), constraints.plain()), x)
        return value, g

    def pull(mu: Array) -> Tree:
        (pulled,) = jax.vjp(functools.partial(residuals, constraints), x)[1](mu)
        return optax.tree.conj(space.project(x, hessian.g, optax.tree.conj(pulled)))

    staged = stage(lagrangian, x).safe_to_batch()
    hessian = Hessian.of(staged, problem.method, x, *staged(x))
    return conditions, hessian, saddle_point.Jacobian.of(pull, x, penalties)


def _carried(space: Space, dot: Any, x: Tree, g: Tree) -> Tree | None:
    """How the space carries `x` along as it changes; `None` if it does not change."""
    if not _moves(dot):
        return None
    if isinstance(dot, Curved) and _moves(dot.geometry):
        raise NotImplementedError(
            "A solution has no derivative by a value that its manifold reads. Keep the manifold "
            "fixed, and move that value into fun, as in fun(radius * x)."
        )
    dense = jax.tree.map(lambda a, t: t if is_moving(t) else jnp.zeros_like(a), space, dot)
    return space.motion(x, g, dense)


def _moves(dots: Tree) -> bool:
    return any(map(is_moving, jax.tree.leaves(dots)))
