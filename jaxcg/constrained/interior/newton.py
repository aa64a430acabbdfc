"""From the derivatives at an iterate to Newton's step for the barrier problem (section 2.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._xla.products import matvec, vecmat
from jaxcg.constrained.interior import kkt
from jaxcg.constrained.interior.derivatives import Units
from jaxcg.constrained.interior.state import Interior, Iterate, Limits, Stage

_LONGEST = 1e3  # times a variable's size: a longer step along the constraints shows no curvature
_TAU = 0.99  # the paper's τ_min
# These were set on Hock and Schittkowski's problems.
_FASTEST = 1e-3  # factor by which μ may fall, until it is that small beside the objective's unit
_BEHIND = 0.1  # μ stays above this share of what Newton's step has left to do, for each gap


class Model(NamedTuple):
    """The problem near the iterate. In the restoration phase, the objective has no part in it."""

    g: Array
    r: Array
    jacobian: Array
    hessian: Array
    units: Units
    regulariser: Array


class Steps(NamedTuple):
    """The step for any μ is `affine + μ centring`."""

    affine: Iterate
    centring: Iterate
    delta: Array
    least_multipliers: Array  # of the affine step, if dependent constraints leave a choice
    system: kkt.System

    def at(self, mu: Array) -> Iterate:
        return jax.tree.map(lambda a, b: a + mu * b, self.affine, self.centring)


def steps(this: Interior, limits: Limits, model: Model, margins: Array, eps: float) -> Steps:
    """In the crossover the active set goes to its limits, or a constraint to its margin."""
    z, gaps, bound_multipliers, multipliers = this.iterate
    n, active = len(model.g), this.active & this.is_at(Stage.CROSSOVER)
    is_free = ~(limits.is_fixed | active[0] | active[1])
    to_limits = jnp.where(active, jnp.pad(margins, (n, 0))[None] - gaps, 0)
    shift = to_limits[0] - to_limits[1]
    sigma = jnp.sum(bound_multipliers / gaps, axis=0)
    pulls = jnp.where(limits.has_barrier, 1 / gaps, 0)
    pull = pulls[0] - pulls[1]  # the barrier's gradient, negated and over μ

    # The slacks are eliminated, by Σ ds = μ pull − λ⁺.
    softness = jnp.where(is_free[n:], 1 / sigma[n:], 0)
    elastic = jnp.where(this.restores, jnp.square(this.filter.scales), 0)
    jacobian, hessian = model.jacobian, model.hessian
    system = kkt.System(
        hessian, jacobian, sigma[:n], model.regulariser, softness + elastic, is_free[:n]
    )
    a = -model.g - matvec(hessian, shift[:n])
    b = shift[n:] - matvec(jacobian, shift[:n]) - model.r
    for_x = a + vecmat(multipliers, jacobian), pull[:n], a
    for_c = b - system.softness * multipliers, softness * pull[n:], b
    # The residual alone leaves directions free, along which rounding would throw the iterate.
    least = jnp.where(this.stage <= int(Stage.REOPEN), 1, jnp.where(this.restores, eps**0.5, 0))
    longest = _LONGEST * jnp.maximum(model.units.variables, jnp.maximum(jnp.abs(z[:n]), 1))
    rhs = jnp.stack(for_x, axis=1), jnp.stack(for_c, axis=1)
    found = kkt.solve(system, *rhs, least.astype(z.dtype), this.delta, longest, eps)

    is_tight = found.slackness * softness < (softness + elastic) / 2

    def step(k: int, own: float, mu: float) -> Iterate:
        dx, dlam = found.dx[:, k] + own * shift[:n], found.dlam[:, k]
        new = own * multipliers + dlam
        # Of the two equations that give a slack's step, this takes the one that does not cancel.
        by_constraint = matvec(jacobian, dx) + own * model.r + elastic * new
        ds = jnp.where(is_tight, softness * (mu * pull[n:] - new), by_constraint)
        dz = jnp.append(dx, jnp.where(is_free[n:], ds, own * shift[n:]))
        closing = limits.inward(dz)
        change = mu * pulls - bound_multipliers * (own + closing / gaps)
        return Iterate(dz, closing, change, dlam)

    return Steps(step(0, 1, 0), step(1, 0, 1), found.delta, found.dlam[:, 2], system)


def decrements(this: Interior, model: Model, found: Steps, eps: float) -> tuple[Array, Array]:
    """What the affine step is worth to the objective: without the barrier's part, and with it."""
    at, step = this.iterate, found.affine
    dx = step.z[: len(model.g)]
    smooth = jnp.abs(jnp.sum(dx * matvec(model.hessian, dx)))
    smooth += (found.delta + eps) * jnp.sum(model.regulariser * dx * dx)
    unmet = jnp.maximum(jnp.abs(model.r) - this.rounding, 0)
    worth = jnp.sum(jnp.abs(at.multipliers + step.multipliers) * unmet)
    linear = jnp.square((matvec(model.jacobian, dx) - step.z[len(dx) :]) / this.filter.scales)
    smooth += jnp.where(this.restores, jnp.sum(linear), worth)
    return smooth, smooth + jnp.sum(at.bound_multipliers * step.gaps * (step.gaps / at.gaps))


def next_mu(this: Interior, limits: Limits, affine: Iterate, left: Array, unit: Array) -> Array:
    """By Mehrotra's rule (Nocedal and Wright, section 19.3), while the iterate keeps up with it."""
    at = this.iterate
    primal, dual = lengths(at, affine, 1.0)
    gaps = at.gaps + primal * affine.gaps
    before = jnp.sum(at.gaps * at.bound_multipliers) / limits.count
    after = jnp.sum(gaps * (at.bound_multipliers + dual * affine.bound_multipliers)) / limits.count
    sigma = jnp.maximum((after / before) ** 3, jnp.minimum(_FASTEST, before / unit))
    return jnp.fmin(this.mu, jnp.maximum(sigma * before, _BEHIND * left / limits.count))


def tau(this: Interior, eps: float) -> Array:
    return jnp.clip(1 - this.mu / this.first_mu, _TAU, 1 - eps**0.5)


def lengths(at: Iterate, step: Iterate, tau: Array | float) -> tuple[Array, Array]:
    """Of the primal and the dual step, by the fraction-to-the-boundary rule."""

    def longest(values: Array, changes: Array) -> Array:
        return jnp.min(jnp.where(changes < 0, -tau * values / changes, 1), initial=1)

    return longest(at.gaps, step.gaps), longest(at.bound_multipliers, step.bound_multipliers)
