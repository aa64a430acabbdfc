"""What the interior-point method carries from pass to pass. Users store it, as a `Solver`'s."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.constrained.problem import ConstrainedProblem
from jaxcg.spaces import Box

_FILTER_ENTRIES = 16  # the oldest is forgotten; on Hock and Schittkowski's problems few are used


class Stage(enum.IntEnum):
    """What is done at the next iterate."""

    PUSH = 0  # move off the bounds (section 3.6)
    OPEN = 1  # place the slacks, and then as `REOPEN`
    REOPEN = 2  # choose μ, and estimate the multipliers
    NEWTON = 3
    CROSSOVER = 4  # Newton's step with the active set held at its limits
    LAND = 5  # take the end of that step, and certify


class Limits(NamedTuple):
    """Of `z`. Like gaps and their multipliers, `sides` has a row for lower and one for upper."""

    sides: Array
    is_fixed: Array  # as an equality's slack is
    has_barrier: Array

    @classmethod
    def of(cls, problem: ConstrainedProblem, x: Tree) -> "Limits":
        space, constraints, dtype = problem.method.space, problem.constraints, problem.method.dtype
        box = space if isinstance(space, Box) else Box([-np.inf] * len(x), [np.inf] * len(x))

        def side(bounds: Tree, limits: Array) -> Array:
            whole = jax.tree.map(lambda x, bound: jnp.full_like(x, bound), x, bounds)
            return jnp.append(vectors.to_real_vector(whole, dtype), limits)

        sides = jnp.stack([side(box.lower, constraints.lower), side(box.upper, constraints.upper)])
        is_fixed = sides[0] == sides[1]
        return cls(sides, is_fixed, jnp.isfinite(sides) & ~is_fixed[None])

    @property
    def count(self) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Of the barrier's terms, or 1 if it has none."""
        return jnp.maximum(jnp.sum(self.has_barrier, dtype=self.sides.dtype), 1)

    def inward(self, v: Array) -> Array:
        """How a change of `z` changes the gaps."""
        return jnp.where(self.has_barrier, jnp.stack([v, -v]), 0)

    def gaps(self, z: Array) -> Array:
        return jnp.where(self.has_barrier, jnp.stack([z - self.sides[0], self.sides[1] - z]), 1)


class Iterate(NamedTuple):
    """Or a step from one."""

    z: Array
    gaps: Array  # kept apart from `z`, whose rounding may be far larger than they are
    bound_multipliers: Array
    multipliers: Array


class Search(NamedTuple):
    """The line search from the iterate."""

    step: Iterate
    length: Array  # of the next trial
    dual_length: Array  # for the bounds' multipliers
    slope: Array  # of φ, or in the restoration phase of its own objective
    worth: Array  # of the residual to the objective, Σ |λ r|
    reach: Array  # how much θ would change if no terms of the linearised residual cancelled
    noise: Array  # in φ
    is_unmet: Array  # whether the residual is beyond its tolerance


class Filter(NamedTuple):
    scales: Array  # of the constraints, in θ
    entries: Array  # a row for θ and one for φ, the newest first

    @classmethod
    def empty(cls, scales: Array) -> "Filter":
        return cls(scales, jnp.full((2, _FILTER_ENTRIES), jnp.inf, scales.dtype))


class Records(NamedTuple):
    """How the solve has fared."""

    decrement: Array  # the last that halved the one before
    value: Array  # the lowest
    idle: Array  # iterations since either was set
    spread: Array  # the furthest that the value has been from the start's
    scales: Array  # the largest of each constraint
    size: Array  # of `x0`, or 1
    restorations: Array


class Secant(NamedTuple):
    """For a problem with no Hessian: BFGS's matrix, and the derivatives at the last iterate."""

    hessian: Array
    x: Array
    g: Array
    jacobian: Array


class Interior(NamedTuple):
    stage: Array
    iterate: Iterate
    search: Search
    filter: Filter
    mu: Array
    first_mu: Array
    delta: Array  # the last correction of the inertia
    restores: Array  # whether this is the restoration phase, which minimises the residual alone
    goal: Array  # the θ at which it ends
    active: Array  # the limits that Newton's step with μ = 0 goes to
    penalties: Array  # with which the augmented Lagrangian has a minimum where the problem does
    rounding: Array  # in each constraint
    tolerances: Array
    records: Records
    secant: Secant | None

    def is_at(self, stage: Stage) -> Array:
        return self.stage == int(stage)


def initial(problem: ConstrainedProblem, x0: Tree, has_hessian: bool) -> Interior:
    limits, dtype = Limits.of(problem, x0), problem.method.dtype
    x, c = vectors.to_real_vector(x0, dtype), jnp.zeros_like(problem.constraints.lower)
    zero, no, count = jnp.zeros((), dtype), jnp.asarray(False), jnp.int32(0)
    z, blank = jnp.clip(jnp.append(x, c), *limits.sides), jnp.zeros_like(limits.sides)
    still = Iterate(jnp.zeros_like(z), blank, blank, c)
    matrices = (jnp.zeros((len(rows), len(x)), dtype) for rows in (x, c))
    size = jnp.maximum(vectors.norm(x, jnp.inf, dtype), 1)
    return Interior(
        stage=jnp.int32(Stage.PUSH),
        iterate=Iterate(z, blank + 1, blank, c),
        search=Search(still, zero, zero, zero, zero, zero, zero, no),
        filter=Filter.empty(c + 1),
        mu=zero,
        first_mu=zero,
        delta=zero,
        restores=no,
        goal=zero,
        active=jnp.zeros_like(blank, bool),
        penalties=c + 1,
        rounding=c,
        tolerances=c,
        records=Records(zero + jnp.inf, zero + jnp.inf, count, zero, c, size, count),
        secant=None if has_hessian else Secant(next(matrices), x, x, next(matrices)),
    )
