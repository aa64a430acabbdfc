"""The filter line search (section 2.3), and Armijo's for the restoration phase."""

import jax.numpy as jnp
from jax import Array

from jaxcg._control import select
from jaxcg.constrained.interior.state import Filter, Interior, Iterate, Limits

_MARGIN, _ARMIJO = 1e-5, 1e-4  # the paper's γ_θ, and the usual share of the predicted decrease
# These were set on Hock and Schittkowski's problems, in their own units and in random ones.
_SWITCH = 2  # a step is for the objective if it promises this many times the residual's worth
_NONLINEAR = 10  # times the linear terms: a step may raise θ by this, and by one unit more
_JAMMED = 1e-4  # a step for the residual that is shorter calls for the restoration phase


def theta(this: Interior, r: Array) -> Array:
    """Of the residual beyond its rounding."""
    return jnp.sum(jnp.maximum(jnp.abs(r) - this.rounding, 0) / this.filter.scales)


def trial(this: Interior, limits: Limits) -> Iterate:
    at, (step, length, dual_length, *_) = this.iterate, this.search
    moved = Iterate(
        z=jnp.clip(at.z + length * step.z, *limits.sides),
        gaps=at.gaps + length * step.gaps,
        bound_multipliers=at.bound_multipliers + dual_length * step.bound_multipliers,
        multipliers=at.multipliers + length * step.multipliers,
    )
    return select(length > 0, moved, at)


def with_slacks_reset(this: Interior, limits: Limits, at: Iterate, c: Array) -> Iterate:
    """A slack takes its constraint's value where that lowers both θ and φ."""
    n = len(at.z) - len(c)
    z = at.z.at[n:].set(c)
    gaps = limits.gaps(z)
    is_better = jnp.all(gaps > 0, axis=0) & (jnp.prod(gaps / at.gaps, axis=0) > 1)
    is_better &= jnp.abs(z - at.z) > jnp.pad(this.rounding, (n, 0))
    return at._replace(
        z=jnp.where(is_better, z, at.z), gaps=jnp.where(is_better[None], gaps, at.gaps)
    )


def judge(
    this: Interior, values: tuple[Array, Array], residuals: tuple[Array, Array], gaps: Array
) -> tuple[Array, Filter]:
    """Whether to take the trial, and the filter if so. A pair is the iterate's and the trial's."""
    search, (scales, entries) = this.search, this.filter
    barrier = -this.mu * jnp.sum(jnp.log(gaps / this.iterate.gaps))
    wanted = _ARMIJO * search.length * search.slope + search.noise
    before, after = (jnp.sum(jnp.square(r / scales)) / 2 for r in residuals)
    restored = after - before + barrier <= wanted

    old, new = (theta(this, r) for r in residuals)
    phi = values[0] - this.mu * jnp.sum(jnp.log(this.iterate.gaps))
    change, margin = values[1] - values[0] + barrier, _MARGIN * search.worth
    passes = jnp.all((new < entries[0]) | (phi + change < entries[1] + search.noise))
    passes &= new <= old + 1 + _NONLINEAR * search.length * search.reach
    for_objective = _is_for_objective(this)
    either = (new <= (1 - _MARGIN) * old) | (change <= search.noise - margin)
    passes &= jnp.where(for_objective, change <= wanted, either)

    entry = jnp.stack([(1 - _MARGIN) * old, phi - margin])[:, None]
    augmented = jnp.concatenate([entry, entries[:, :-1]], axis=1)
    entries = jnp.where(for_objective | (old == 0), entries, augmented)
    return jnp.where(this.restores, restored, passes), Filter(scales, entries)


def is_too_short(this: Interior, eps: float) -> Array:
    """Whether to give up the search before its next trial (the paper's α_min)."""
    search = this.search
    jams = search.is_unmet & ~this.restores & ~_is_for_objective(this)
    return ~(search.length >= jnp.where(jams, _JAMMED, eps**0.75))


def _is_for_objective(this: Interior) -> Array:
    """The switching condition."""
    return -this.search.length * this.search.slope > _SWITCH * this.search.worth
