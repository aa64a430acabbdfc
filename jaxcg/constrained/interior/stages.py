"""What the method does at a new iterate, by its `Stage`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, rarely, select
from jaxcg._precision import epsilon, tolerances
from jaxcg._vectors import Tree
from jaxcg._xla.products import matvec
from jaxcg.constrained.interior import derivatives, kkt, newton
from jaxcg.constrained.interior.derivatives import Units, finite
from jaxcg.constrained.interior.filter import theta
from jaxcg.constrained.interior.newton import Model, Steps
from jaxcg.constrained.interior.state import Filter, Interior, Iterate, Limits, Search, Stage
from jaxcg.constrained.lagrangian import Parts
from jaxcg.constrained.problem import ConstrainedProblem

_PUSH = 1e-2  # of a length: the paper's κ₁
_LARGEST_ESTIMATE = 1e3  # of a multiplier, in the problem's units: the paper's λ_max
_ROUNDINGS = 4  # how many ε of its terms a sum may be off
_NOISE = 10  # the same for a difference of values, as in section 3.10
# These were set on Hock and Schittkowski's problems.
_RESTORED = 0.1  # of θ, at which the restoration phase ends
_RESTORATION_MU = 0.01  # of its objective
_WARM = 1e-3  # of the push and of μ, when the certifier has sent the solve on
_FURTHER = 1e-3  # of the noise; gaps resolve the active set beyond it, while decrements fall
_STALLED = 3  # iterations without a record, once half the digits are right


class Here(NamedTuple):
    problem: ConstrainedProblem
    limits: Limits
    parts: Parts
    is_warm: Array  # whether the certifier has seen an earlier iterate

    @property
    def eps(self) -> float:
        return epsilon(self.problem.constraints.precision)


def at_iterate(here: Here, x: Tree, this: Interior) -> tuple[Interior, Model]:
    """The state that asks for the next point, and the model behind it."""
    this, model = _modelled(here, x, this)
    opens = this.is_at(Stage.OPEN) | this.is_at(Stage.REOPEN)
    this = select(opens, _opened(here, this, model), this)
    model = model._replace(r=here.parts.c - this.iterate.z[len(model.g) :])
    lengths, slopes = model.units.variables, model.jacobian / this.filter.scales[:, None]
    # In the restoration phase it is Marquardt's.
    own = (
        jnp.sum(slopes * slopes, axis=0) + (_squares(this, model.r) + here.eps) / lengths / lengths
    )
    usual = model.units.objective / lengths / lengths
    model = model._replace(regulariser=jnp.where(this.restores, own, usual))
    if this.secant is not None:
        hessian = jnp.where(opens, jnp.diag(model.regulariser), model.hessian)
        this = this._replace(secant=this.secant._replace(hessian=hessian))

    margins = jnp.where(here.problem.constraints.is_kept, this.rounding, 0)
    found = newton.steps(this, here.limits, model, margins, here.eps)
    after = _searching(here, this, model, found)
    after = select(this.is_at(Stage.CROSSOVER), _crossing(here, this, model, found), after)
    after = select(opens, _with_estimate(this, model, found), after)
    return select(this.is_at(Stage.PUSH), _pushing(here, this, model), after), model


def restoring(this: Interior) -> Interior:
    """The restoration phase begins at the iterate (section 3.3)."""
    records = this.records._replace(restorations=this.records.restorations + 1)
    return staying(this, Stage.REOPEN)._replace(restores=jnp.asarray(True), records=records)


def staying(this: Interior, stage: Stage) -> Interior:
    search = this.search._replace(length=jnp.zeros_like(this.mu))
    return this._replace(stage=jnp.int32(stage), search=search)


def is_feasible(here: Here, this: Interior) -> Array:
    return jnp.all(here.problem.constraints.violations(here.parts.c) <= this.tolerances)


def _modelled(here: Here, x: Tree, this: Interior) -> tuple[Interior, Model]:
    problem, c, limits, dtype = here.problem, here.parts.c, here.limits, this.mu.dtype
    assert problem.derivatives is not None
    flat = vectors.to_real_vector(x, dtype)
    n, weight = len(flat), (~this.restores).astype(dtype)
    slacks = jnp.where(
        this.stage <= int(Stage.OPEN), jnp.clip(c, *limits.sides[:, n:]), this.iterate.z[n:]
    )
    multipliers = first(
        (this.stage <= int(Stage.REOPEN), 0),
        (this.restores, (slacks - c) / this.filter.scales / this.filter.scales),
        default=this.iterate.multipliers,
    )
    jacobian, hessian = problem.derivatives(x, weight, multipliers)
    jacobian, g = finite(jacobian), finite(vectors.to_real_vector(here.parts.g, dtype))
    secant = this.secant and derivatives.updated(
        this.secant, flat, weight * g, jacobian, multipliers
    )
    hessian = (
        hessian if secant is None else jnp.where(this.stage <= int(Stage.REOPEN), 0, secant.hessian)
    )
    assert hessian is not None
    widths = jnp.where(limits.is_fixed, jnp.inf, limits.sides[1] - limits.sides[0])[:n]
    distances = jnp.maximum(
        finite(jnp.min(jnp.abs(limits.sides[:, n:] - c[None]), axis=0)), finite(abs(c - slacks))
    )
    # The restoration phase has no objective to weigh its Hessian against.
    units = Units.of(weight * hessian, jacobian, g, distances, flat, widths)

    terms, peaks = matvec(jnp.abs(jacobian), jnp.abs(flat)), this.records.scales
    rounding = _ROUNDINGS * here.eps * (terms + jnp.abs(c))
    peaks = jnp.maximum(peaks, units.constraints)
    # As for the gradient, the tolerance is both relative and absolute.
    share = tolerances(problem.constraints.precision).gradient
    # Where every term tends to zero, the step's own rounding is what remains.
    size = jnp.minimum(terms + here.eps * peaks, 1) + here.eps * units.constraints
    this = this._replace(
        iterate=this.iterate._replace(z=jnp.append(flat, slacks), multipliers=multipliers),
        rounding=rounding,
        tolerances=rounding + share * size,
        records=this.records._replace(scales=peaks),
        secant=secant,
    )
    return this, Model(weight * g, c - slacks, jacobian, hessian, units, flat)


def _pushed(here: Here, z: Array, units: Units) -> Array:
    lower, upper = here.limits.sides
    lengths = jnp.append(units.variables, units.constraints) * jnp.where(here.is_warm, _WARM, 1)
    gap = jnp.maximum(_PUSH * lengths, _ROUNDINGS * here.eps * jnp.abs(z))
    gap = jnp.minimum(gap, _PUSH * (upper - lower))
    return jnp.clip(z, lower + gap, upper - gap)


def _pushing(here: Here, this: Interior, model: Model) -> Interior:
    still = jax.tree.map(jnp.zeros_like, this.iterate)
    step = still._replace(z=_pushed(here, this.iterate.z, model.units) - this.iterate.z)
    search = this.search._replace(step=step, length=jnp.ones_like(this.mu))
    return this._replace(stage=jnp.int32(Stage.OPEN), search=search)


def _opened(here: Here, this: Interior, model: Model) -> Interior:
    """A new barrier problem, with the multipliers of the bounds on its central path."""
    at, limits, n = this.iterate, here.limits, len(model.g)
    z = at.z.at[n:].set(_pushed(here, at.z, model.units)[n:])
    gaps = jnp.maximum(limits.gaps(z), here.eps * jnp.abs(z)[None])
    gaps = jnp.where(limits.has_barrier, gaps, 1)
    at = select(this.is_at(Stage.OPEN), at._replace(z=z, gaps=gaps), at)
    this, r = this._replace(filter=Filter.empty(model.units.constraints)), here.parts.c - at.z[n:]
    mu = first(
        (this.restores, _RESTORATION_MU * _squares(this, r) / limits.count),
        (here.is_warm, _WARM * _WARM * model.units.objective),
        default=model.units.objective,
    )
    never = jnp.full_like(mu, jnp.inf)
    return this._replace(
        iterate=at._replace(bound_multipliers=jnp.where(limits.has_barrier, mu / at.gaps, 0)),
        mu=mu,
        first_mu=mu,
        delta=jnp.zeros_like(mu),
        goal=_RESTORED * theta(this, r),
        records=this.records._replace(decrement=never, value=never, idle=jnp.int32(0)),
    )


def _with_estimate(this: Interior, model: Model, found: Steps) -> Interior:
    multipliers, units = found.at(this.mu).multipliers, model.units
    is_sane = jnp.all(
        jnp.abs(multipliers) * units.constraints < _LARGEST_ESTIMATE * units.objective
    )
    at = this.iterate._replace(multipliers=jnp.where(is_sane, multipliers, 0))
    return staying(this._replace(iterate=at), Stage.NEWTON)


def _searching(here: Here, this: Interior, model: Model, found: Steps) -> Interior:
    """Or the end of this phase."""
    at, limits, eps, n = this.iterate, here.limits, here.eps, len(model.g)
    smooth, decrement = newton.decrements(this, model, found, eps)
    value = jnp.where(
        this.restores, _squares(this, model.r) / 2, here.parts.value.astype(at.z.dtype)
    )
    x, spread = jnp.abs(at.z[:n]), jnp.where(this.restores, value, this.records.spread)
    noise = _NOISE * eps * jnp.sum(jnp.abs(model.g) * x)
    noise += jnp.sum(jnp.abs(at.multipliers) * this.rounding)
    noise += (_ROUNDINGS * eps) ** 2 * jnp.sum(x * matvec(jnp.abs(model.hessian), x))
    # Gradients see through a large constant in the value. A value that falls to zero has no noise.
    least = tolerances(here.problem.constraints.precision)
    unit = jnp.minimum(jnp.where(spread > 0, spread, this.first_mu), 1)
    is_short = jnp.all(jnp.abs(found.affine.z[:n]) <= least.step * jnp.maximum(x, 1))
    resolved = noise + eps * jnp.minimum(jnp.abs(value), spread) + least.decrease * unit
    noise += _NOISE * eps * (jnp.abs(value) + this.mu * limits.count)

    mu = newton.next_mu(this, limits, found.affine, smooth, model.units.objective)
    mu = jnp.minimum(this.mu, jnp.maximum(mu, _FURTHER * resolved / _NOISE / limits.count))

    old = this.records
    halved, lower = decrement < old.decrement / 2, value < old.value - noise
    records = old._replace(
        decrement=jnp.where(halved, decrement, old.decrement),
        value=jnp.minimum(old.value, value),
        idle=jnp.where(halved | lower | (mu < this.mu / 2), 0, old.idle + 1),
    )
    ends = (decrement <= _FURTHER * resolved) | ((decrement <= resolved) & ~halved)
    ends |= is_short & (decrement <= eps * unit)
    ends |= (records.idle >= _STALLED) & (decrement <= jnp.maximum(eps**0.5 * spread, noise))

    is_new = ((mu < this.mu) | (this.filter.entries[0, 0] == jnp.inf)) & ~this.restores
    this = this._replace(
        filter=select(is_new, Filter.empty(model.units.constraints), this.filter),
        mu=mu,
        delta=jnp.where(found.delta > 0, found.delta, this.delta),
        # The step closes an active gap, leaves an inactive one, and halves one that is neither.
        active=limits.has_barrier & (found.affine.gaps < -at.gaps / 4),
        records=records,
    )
    step = found.at(mu)
    linear = matvec(model.jacobian, step.z[:n]) - step.z[n:]
    searching = this._replace(search=_search(here, this, model, step, linear, noise))

    feasible, left = is_feasible(here, this), theta(this, model.r)
    is_inconsistent = searching.search.is_unmet & ~(theta(this, model.r + linear) <= left / 2)
    is_restored = ((left <= this.goal) & jnp.isfinite(here.parts.value)) | (ends & feasible)
    resumed = staying(this, Stage.REOPEN)._replace(restores=jnp.asarray(False))
    after = select(is_inconsistent & ~this.restores, restoring(this), searching)
    after = select(ends & (feasible | this.restores), staying(this, Stage.CROSSOVER), after)
    return select(this.restores & is_restored, resumed, after)


def _search(
    here: Here, this: Interior, model: Model, step: Iterate, linear: Array, noise: Array
) -> Search:
    at, scales, dx = this.iterate, this.filter.scales, step.z[: len(model.g)]
    length, dual_length = newton.lengths(at, step, newton.tau(this, here.eps))
    if (max_step := here.problem.method.policy.limits.max_step) is not None:
        length = jnp.minimum(length, max_step / jnp.max(jnp.abs(dx)))
    restoring = jnp.sum(model.r / scales * (linear / scales))
    slope = jnp.where(this.restores, restoring, jnp.sum(model.g * dx))
    return Search(
        step=step,
        length=length,
        dual_length=dual_length,
        slope=slope - this.mu * jnp.sum(step.gaps / at.gaps),
        worth=jnp.sum(jnp.abs((at.multipliers + step.multipliers) * model.r)),
        reach=jnp.sum(matvec(jnp.abs(model.jacobian), jnp.abs(dx)) / scales),
        noise=noise,
        is_unmet=jnp.any(jnp.abs(model.r) > this.tolerances),
    )


def _penalties(here: Here, this: Interior, model: Model, found: Steps) -> Array:
    scales = jnp.where(this.restores, this.filter.scales, model.units.constraints)
    plain = jnp.where(this.restores, 1, model.units.objective) / scales / scales
    is_due = this.is_at(Stage.CROSSOVER) & ~this.restores
    own = rarely(is_due, lambda _: kkt.penalties(found.system, here.eps), plain)
    return jnp.where(own < jnp.inf, own, plain)


def _crossing(here: Here, this: Interior, model: Model, found: Steps) -> Interior:
    """The multipliers become final here: of the right sign, and zero off the active set."""
    at, step, n, least = this.iterate, found.affine, len(model.g), found.least_multipliers
    signs = jnp.where(this.active[0, n:], 1, -this.active[1, n:].astype(at.z.dtype))
    new = at.multipliers + finite(step.multipliers)
    # Multipliers of dependent constraints may be huge, and cancel. They shrink while signs hold.
    share = jnp.max(jnp.where(signs * least < 0, least / (least - new), 0), initial=0)
    sizes = [jnp.max(jnp.abs(a) * model.units.constraints, initial=0) for a in (new, least)]
    new = jnp.where((sizes[0] > 2 * sizes[1]) & (share < 1), least + share * (new - least), new)
    is_kept = here.limits.is_fixed[n:] | (signs * new > 0)
    still = jax.tree.map(jnp.zeros_like, at)
    return this._replace(
        stage=jnp.int32(Stage.LAND),
        iterate=at._replace(multipliers=jnp.where(is_kept, new, 0)),
        search=this.search._replace(step=still._replace(z=step.z), length=jnp.ones_like(this.mu)),
        penalties=_penalties(here, this, model, found),
    )


def _squares(this: Interior, r: Array) -> Array:
    return jnp.sum(jnp.square(r / this.filter.scales))
