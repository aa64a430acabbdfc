"""A product with the Hessian from a difference of gradients.

The step must be long enough for its curvature `s·y` to stand out from the noise, and short enough
for the function to be quadratic along it. The value tells both, and a step that is neither is
taken again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import rarely, repeat, select
from jaxcg._vectors import Tree
from jaxcg._xla.kernels import one_kernel
from jaxcg.certify.noise import Chord, Noise, chord
from jaxcg.certify.point import Point, Sample, Usage, denied, evaluated
from jaxcg.linalg.operators import Product

# Powers of ε:
_FIRST_REACH = 1 / 3  # the first step, relative to `x`; soft directions need more than √ε
_QUADRATIC = 0.2  # the trapezoidal rule's error over `s·y`; the curvature changes 12 times as much
_CLEAR = -0.4  # times the cost of rounding `x`, for a curvature to be known well
# The rest were set on the benchmark of verdicts.
_LOST = 10  # times the noise: a curvature below this is not known at all
_AIM = 30  # times the least curvature that will do, since the next length is only an estimate
_MOST_CHANGE = 1e4  # of the step in one retry
_BACK_OFF = 1e-2  # the same, where the function is not finite
_MOST_REACH = 4096  # the longest step, relative to `x`; the probes for a lower value go as far
_MOST_TRIES = 8


class _Length(NamedTuple):
    step: Array  # the next to try
    too_short: Array  # the longest that was
    too_long: Array  # and the shortest
    tries: Array
    is_open: Array


def by_differences(
    at: Point, noise: Noise, v: Tree, otherwise: Product, is_wanted: Array
) -> Product:
    """`H v` if it is wanted, and at no cost `otherwise`."""
    reach, share = at.reach(v), _share_of_box(at, v)
    limits = [at.longest(1 / jnp.maximum(reach / sizes, share), v) for sizes in (1, _MOST_REACH)]
    blur = vectors.norm(vectors.product(noise.jitter, v), 2, at.dtype)  # the error in a slope
    most_evaluations = 1 if at.space.breakpoints_passed(at.x, v) is None else 2

    def take(state: tuple[_Length, Product]) -> tuple[_Length, Product]:
        length, product = state
        step = jnp.where(length.is_open, length.step, 0)
        end = at.sample(at.moved(step, v))
        start, usage = _start(at, step, v, end.x, evaluated(product.usage))
        found, scalars = chord(start, end), noise._replace(jitter=None)
        length, error = _next_length(length, found, scalars, step * blur, limits, zero + at.eps)
        y = at.space.tangent(at.x, vectors.difference(end.g, start.g))
        y = select(error < jnp.inf, vectors.scale(1 / step, y), jax.tree.map(jnp.zeros_like, y))
        return length, Product(y, error, usage)

    def going(state: tuple[_Length, Product]) -> Array:
        return state[0].is_open & at.can_evaluate(state[1].usage, most_evaluations)

    zero, first = jnp.zeros_like(reach), jnp.minimum(at.eps**_FIRST_REACH / reach, limits[0])
    length = _Length(first, zero, zero + jnp.inf, jnp.int32(0), is_wanted & (reach > 0))
    blank = jax.tree.map(lambda leaf: jnp.where(is_wanted, 0, leaf), otherwise.value)
    length, product = repeat(going, take, (length, otherwise._replace(value=blank)), at.x)
    return product._replace(usage=denied(product.usage, length.is_open))


def _share_of_box(at: Point, v: Tree) -> Array | float:
    """The largest share of the room between its bounds by which `v` moves a variable."""
    ahead, behind = (at.space.breakpoints_ahead(at.x, way) for way in (v, vectors.scale(-1, v)))
    if ahead is None:
        return 0.0

    def share(ahead: Array, behind: Array) -> Array:
        room = 1 / jnp.abs(ahead) + 1 / jnp.abs(behind)
        return jnp.where(room > 0, 1 / room, 0)

    return vectors.norm(jax.tree.map(share, ahead, behind), jnp.inf, at.dtype)


def _start(at: Point, step: Array, v: Tree, end: Tree, usage: Usage) -> tuple[Sample, Usage]:
    """`x`, but with any variable that a bound has stopped moved back to make room for the step."""
    here, stopped = Sample(at.x, at.value, at.g), at.space.breakpoints_passed(end, v)
    if stopped is None:
        return here, usage

    def moved_back(_: tuple[Sample, Usage]) -> tuple[Sample, Usage]:
        back = at.space.retract(end, -step, v)
        x = jax.tree.map(lambda cut, a, b: jnp.where(cut != 0, a, b), stopped, back, at.x)
        return at.sample(x), evaluated(usage)

    return rarely(vectors.sum_abs(stopped, at.dtype) > 0, moved_back, (here, usage))


@one_kernel
def _next_length(
    old: _Length, found: Chord, noise: Noise, blur: Array, limits: list[Array], eps: Array
) -> tuple[_Length, Array]:
    """And the error of this step's curvature along `v`. The slopes' error adds `blur` to `s·y`."""
    tiny = float(jnp.finfo(blur.dtype).tiny)
    lost = jnp.maximum(jnp.maximum(_LOST * noise.rounding, noise.in_gradient), tiny)
    least = jnp.maximum(jnp.exp(_CLEAR * jnp.log(eps)) * noise.rounding, _LOST * lost)
    # The gradient's error grows with the step. Counted in the least visible change of value, it
    # would make a step that is far too long look too short.
    visible = jnp.maximum(least, noise.value)
    lost, least = jnp.maximum(lost, blur), jnp.maximum(least, _LOST * blur)
    size, is_finite = jnp.abs(found.curvature), jnp.isfinite(found.error)
    allowed = jnp.exp(_QUADRATIC * jnp.log(eps)) * size + 4 * jnp.maximum(noise.value, lost)
    bent = found.error > allowed
    rise = jnp.maximum(size, 2 * found.error)
    is_long = ~is_finite | (bent & (rise > _AIM * jnp.maximum(_AIM * visible, least)))
    # While the curvature is lost in the noise, the step may grow longer than `x`, since a variable
    # near zero may be in large units.
    usual, farthest = limits
    longest = jnp.where(rise < visible, farthest, usual)
    # A power of x has a curvature of at least four times the rule's error. Noise need not.
    enough = jnp.maximum(least, 2 * found.error)
    is_short = ~is_long & (size < enough) & (old.step < longest)

    # On a quadratic this is the step wanted. Elsewhere it overshoots, so it goes at most halfway.
    change = jnp.sqrt(_AIM * jnp.where(is_long, visible / rise, enough / size))
    change = jnp.where(is_finite, change, _BACK_OFF)
    change = jnp.clip(
        change,
        jnp.maximum(jnp.sqrt(old.too_short / old.step), 1 / _MOST_CHANGE),
        jnp.minimum(jnp.sqrt(old.too_long / old.step), _MOST_CHANGE),
    )
    new = _Length(
        step=jnp.minimum(change * old.step, longest),
        too_short=jnp.where(is_short, old.step, old.too_short),
        too_long=jnp.where(is_long, old.step, old.too_long),
        tries=old.tries + 1,
        is_open=(is_long | is_short) & (old.tries + 1 < _MOST_TRIES),
    )
    return new, jnp.where(is_finite, lost / old.step / old.step, jnp.inf)
