"""Looking for a lower value where the quadratic model cannot rule one out.

Along a direction of zero curvature, higher derivatives decide. On a plateau no derivative does. So
the value is sampled along a few lines, at lengths that span many decades.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import entry, first, repeat, select
from jaxcg._vectors import Tree
from jaxcg._xla.kernels import fused
from jaxcg.certify.flatness import Flatness
from jaxcg.certify.model import Model
from jaxcg.certify.point import Point, Usage, denied, evaluated

_VISIBLE = 16  # times the tolerance: the change of value at which a line's first probe aims
_PAST_NEWTON = 4  # Newton steps, at least; an inflection's value is lower by then
_UPHILL = 0.1  # of a decrease; a gradient of the wrong sign predicts a rise as large as it


class _Line(enum.IntEnum):
    NEWTON = 0  # past Newton's step and back, which shows an inflection or a wrong gradient
    CONCAVE = 1  # from where negative curvature should first show
    FLAT = 2  # the same direction, from short steps to the size of `x`
    INWARD = 3  # soft variables toward zero, since a long step may have thrown them out
    OUTWARD = 4  # flat variables in a random direction, to far beyond their sizes


def _both_ways(steps: np.ndarray) -> np.ndarray:
    return np.append(steps, -steps)


_DISTANT = _both_ways(8.0 ** np.arange(-1, 5))
_STEPS_BY_LINE = {
    _Line.NEWTON: _both_ways(np.ones(1)),
    _Line.CONCAVE: _both_ways(4.0 ** np.arange(5)),
    _Line.FLAT: _both_ways(8.0 ** -np.arange(5)),
    _Line.INWARD: 1 - 2.0 ** -np.r_[32, 1:9, 10:32:2],
    _Line.OUTWARD: np.append(_both_ways(8.0 ** np.arange(-4, -1)), _DISTANT),
}
_STEPS = np.concatenate(list(_STEPS_BY_LINE.values()))
_ENDS = np.cumsum(list(map(len, _STEPS_BY_LINE.values()))).tolist()


class Probed(NamedTuple):
    step: Tree  # to the lowest value seen
    decrease: Array  # there
    is_coarse: Array  # whether the value is too coarse to change over several Newton steps
    has_edge: Array  # whether it is level along the flat variables, and yet depends on them


class _Probe(NamedTuple):
    number: Array  # in `_STEPS`
    line: Array
    length: Array  # of the line's unit step


class _Search(NamedTuple):
    probe: _Probe  # the next
    is_open: Array
    best: _Probe
    decrease: Array
    is_coarse: Array
    stays: Array  # whether the value has been the same at a distant `OUTWARD` probe
    changes: Array  # and another at any
    usage: Usage


def probe(
    at: Point, model: Model, flatness: Flatness, tolerance: Array, usage: Usage
) -> tuple[Probed, Usage]:
    reaches = at.reach(model.step), at.reach(model.softest)

    def going_on(search: _Search, number: Array, lengths: list[Array]) -> _Search:
        """With the first probe from `number` on whose line applies."""
        # While Newton's step has more to give, the other lines can wait.
        is_level = (model.decrement <= tolerance) | search.is_coarse
        found = _Probe(jnp.int32(0), jnp.int32(0), jnp.zeros_like(tolerance))
        for line in reversed(_Line):
            end, length = _ENDS[line], lengths[line]
            is_due = (length > 0) & (number < end) & (is_level | (line == _Line.NEWTON))
            own = jnp.maximum(number, end - len(_STEPS_BY_LINE[line])), jnp.int32(line), length
            found = select(is_due, _Probe(*own), found)
        is_wanted, is_allowed = found.length > 0, at.can_evaluate(search.usage)
        usage = denied(search.usage, is_wanted & ~is_allowed)
        return search._replace(probe=found, is_open=is_wanted & is_allowed, usage=usage)

    def begin() -> tuple[list[Array], _Search]:
        lengths = _lengths(model, flatness, tolerance, *reaches)
        zero, no = jnp.zeros_like(tolerance), jnp.asarray(False)
        here = _Probe(jnp.int32(0), jnp.int32(0), zero)
        start = _Search(here, no, here, zero, model.decrement > 0, no, no, usage)
        return lengths, going_on(start, here.number, lengths)

    def take(old: _Search) -> _Search:
        step = _step(at, model, flatness, old.probe)
        value = at.problem.value(at.space.retract(at.x, jnp.ones_like(tolerance), step))

        def review() -> _Search:
            decrease, line = at.value - value.astype(at.dtype), old.probe.line
            is_best = (decrease > old.decrease) & (decrease < jnp.inf)
            is_outward = line == int(_Line.OUTWARD)
            is_distant = old.probe.number >= _ENDS[_Line.OUTWARD] - len(_DISTANT)
            new = old._replace(
                best=select(is_best, old.probe, old.best),
                decrease=jnp.where(is_best, decrease, old.decrease),
                is_coarse=old.is_coarse & ((line != int(_Line.NEWTON)) | (decrease == 0)),
                stays=old.stays | (is_distant & (abs(decrease) <= tolerance)),
                changes=old.changes | (is_outward & (abs(decrease) > tolerance)),
                usage=evaluated(old.usage),
            )
            # Variables that are soft only because they are nearly zero need no further probe.
            were_zero = (old.probe.number == _ENDS[_Line.FLAT]) & (flatness.flat_count == 0)
            were_zero &= abs(decrease) <= flatness.soft_count * flatness.slight
            number = jnp.where(were_zero, _ENDS[_Line.INWARD], old.probe.number + 1)
            return going_on(new, number, lengths)

        return fused(review)

    lengths, start = fused(begin)
    end = repeat(lambda search: search.is_open, take, start, at.x)
    step = _step(at, model, flatness, end.best)
    # At zero, a variable may have no curvature only because it is at the bottom of x⁴.
    has_edge = end.changes & (end.stays | (flatness.stranded_count > 0))
    # A lower value up the gradient's slope lies beyond a pole, or shows that the gradient is wrong.
    is_uphill = vectors.dot(at.g, step, at.dtype) > _UPHILL * end.decrease
    return Probed(step, jnp.where(is_uphill, 0, end.decrease), end.is_coarse, has_edge), end.usage


def _lengths(
    model: Model, flatness: Flatness, tolerance: Array, newton_reach: Array, flat_reach: Array
) -> list[Array]:
    """Of each line's unit step, or zero if the line does not apply."""
    visible = jnp.maximum(_VISIBLE * tolerance, float(jnp.finfo(tolerance.dtype).tiny) ** 0.5)
    past_newton = jnp.minimum(jnp.sqrt(visible / model.decrement), 1 / newton_reach)
    return [
        jnp.where(model.decrement > 0, jnp.maximum(past_newton, _PAST_NEWTON), 0),
        jnp.where(model.curvature < 0, jnp.sqrt(visible / jnp.abs(model.curvature)), 0),
        jnp.where((model.curvature <= 0) & (flat_reach > 0), 1 / flat_reach, 0),
        jnp.sign(flatness.soft_count),
        jnp.sign(flatness.flat_count),
    ]


def _step(at: Point, model: Model, flatness: Flatness, probe: _Probe) -> Tree:
    def entries(x: Array, size: Array, z: Array, p: Array, v: Array, *marks: Array) -> Array:
        flat, idle, soft = marks
        # The model's direction has the signs with which any coupling lowers the value.
        z = vectors.times(size, jnp.where(vectors.inner(z, v) < 0, -z, z))
        outward = jnp.where(jnp.where(flatness.idle_count > 0, idle, flat), z, 0)
        return first(
            (probe.line == int(_Line.NEWTON), p),
            (probe.line == int(_Line.INWARD), jnp.where(soft, -vectors.widen(x), 0)),
            (probe.line == int(_Line.OUTWARD), outward),
            default=v,
        )

    directions = vectors.scattered(at.x, 2), model.step, model.softest
    v = jax.tree.map(entries, at.x, at.sizes, *directions, *flatness[:3])
    v = at.space.tangent(at.x, v)
    step = entry(jnp.asarray(_STEPS, at.dtype), probe.number) * probe.length
    return vectors.scale(at.longest(step, v), v)
