"""The next direction: `d₊ = −θ z + β d + γ w`, where `z` and `w` are `g` and `y` in a metric."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import select
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.kernels import one_kernel
from jaxcg.line_search.first_trial import Line
from jaxcg.metrics.base import CurvaturePair, Memory, Metric
from jaxcg.rules import restart as restarts
from jaxcg.rules.audit import Audit
from jaxcg.rules.formula import Formula
from jaxcg.rules.products import NOT_GIVEN, Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Directions:
    """How directions are chosen. Without a rule, β is 0: the quasi-Newton direction."""

    rule: Formula | None
    restart: restarts.Restart
    metric: Metric

    def at(self, x: Tree, restrict: Operator | None = None) -> "Directions":
        return dataclasses.replace(self, metric=self.metric.at(x, restrict))

    @property
    def has_third_term(self) -> bool:
        return self.rule is not None and self.rule.has_third_term

    @property
    def reads_values(self) -> bool:
        return self.rule is not None and self.rule.reads_values


class DirectionSummary(NamedTuple):
    line: Line
    gg: Array  # `g·z` where the direction starts, multiplied by `line.scale` squared
    beta: Array
    age: Array  # iterations since the last restart


class SearchDirection(NamedTuple):
    d: Tree  # multiplied by `summary.line.scale`
    summary: DirectionSummary
    memory: Memory


class StepSummary(NamedTuple):
    """How the step along a direction ended."""

    step: Array
    slope: Array
    scale: Array  # keeps products of the new gradient in range
    restart: Array  # drop the old direction
    reset: Array  # drop the metric's memory too


class Values(NamedTuple):
    """Of the objective, at the two ends of a step."""

    old: Array
    new: Array


class Weights(NamedTuple):
    """Of each vector in the next direction, or None if it has no part there."""

    z: Array
    d: Array | None = None
    w: Array | None = None


class Turn(NamedTuple):
    """The next direction, before it is written out."""

    weights: Weights
    z: Tree
    w: Tree | None
    summary: DirectionSummary
    memory: Memory
    audit: Audit | None

    def from_direction(self, d: Tree) -> SearchDirection:
        def plus(total: Tree, weight: Array | None, v: Tree) -> Tree:
            if weight is None:
                return total
            # After a restart `v` need not be finite.
            return jax.tree.map(
                lambda total, v: total + jnp.where(weight == 0, 0, vectors.times(weight, v)),
                total,
                v,
            )

        two_terms = plus(vectors.scale(self.weights.z, self.z), self.weights.d, d)
        return SearchDirection(plus(two_terms, self.weights.w, self.w), self.summary, self.memory)


def initial(metric: Metric, x: Tree, dtype: jnp.dtype) -> SearchDirection:
    """The state before the first gradient is known."""
    zero = jnp.zeros((), dtype)
    d = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf)), x)
    summary = DirectionSummary(Line(zero, zero, zero + 1), zero, zero, jnp.int32(0))
    return SearchDirection(d, summary, metric.init(x, dtype))


def turn(
    directions: Directions,
    old: SearchDirection,
    step: StepSummary,
    g: Tree,
    pair: CurvaturePair,
    values: Values | None,
    *,
    admissible: Operator = lambda z: z,
    short_steps: bool = False,
    audit: Audit | None = None,
) -> Turn:
    """Update the metric with the step's pair, and weigh `z` against the old direction and `w`.

    After a line search `y` is comparable to `g`, so without a third term `y·y` follows from the
    other products. With `short_steps` that would cancel, and it is measured if the metric makes
    that cheap.
    """
    metric, dtype = directions.metric, step.scale.dtype
    memory, z = metric.update_and_apply(old.memory, pair, step.reset, g, step.scale)
    z, w = admissible(z), None
    if directions.has_third_term or (short_steps and metric.is_elementwise):
        w = metric.apply(memory, vectors.scale(step.scale, pair.y))
    if directions.has_third_term:
        w = _either_way(admissible, w)

    def terms(g: Array, y: Array, z: Array, *w: Array) -> list[Array]:
        # `y·z` is `g·w` unless the space has cut them, and a third term's slope is the latter.
        gy = (g, *w) if directions.has_third_term else (y, z)
        return [vectors.inner(g, z), vectors.inner(*gy), *(vectors.inner(y, v) for v in w)]

    sums = vectors.totals(terms, g, pair.y, z, *([] if w is None else [w]), dtype=dtype)
    step = step._replace(restart=step.restart | metric.breaks_conjugacy(memory))
    rule, policy, blank = directions.rule, directions.restart, metric.is_blank(memory)
    values = values if directions.reads_values else None
    weights, summary, audit = _weigh(rule, policy, audit, old.summary, step, values, blank, *sums)
    return Turn(weights, z, w, summary, memory, audit)


def _either_way(admissible: Operator, v: Tree) -> Tree:
    """The part of `v` that is admissible with either sign, since γ may have either."""
    negated = functools.partial(jax.tree.map, jnp.negative)
    return negated(admissible(negated(admissible(v))))


@one_kernel
def _weigh(
    rule: Formula | None,
    policy: restarts.Restart,
    audit: Audit | None,
    old: DirectionSummary,
    step: StepSummary,
    values: Values | None,
    blank: Array | None,
    gz: Array,
    gw: Array,
    yw: Array | None = None,
) -> tuple[Weights, DirectionSummary, Audit | None]:
    scale = step.scale
    gg, unit = scale * gz, jnp.ones_like(gz)
    if blank is not None:
        # Searches start from α = 1, so until a curvature is known that step is given unit length.
        unit = jnp.where(blank & (gg > 0), scale * jax.lax.rsqrt(gg), 1)
        gg, yw = unit * gg, None if yw is None else unit * yw
    if rule is None:
        age = old.age + 1 if blank is None else jnp.where(blank, 0, old.age + 1)
        return (
            Weights(-unit),
            DirectionSummary(Line(-gg / scale, gg, scale), gg, old.beta, age),
            audit,
        )

    p = _products(old, step, values, gg, unit * scale * gw, yw)
    c = rule.coefficients(p)
    restart = step.restart | step.reset | restarts.is_due(policy, p, old.age + 1)
    descends = restarts.descends(p, c)
    if audit is not None:
        audit = select(restart, audit, audit.including(c.slope(p) / gg, descends))
    restart |= ~descends | c.is_steepest()
    c = c.restarted(restart)
    gd = c.slope(p)
    dd = jnp.maximum(c.square(p), gd * (gd / gg))  # Cauchy–Schwarz, against cancellation
    line = Line(jnp.where(restart, -gg, gd) / scale, jnp.where(restart, gg, dd), scale)
    summary = DirectionSummary(line, gg, c.beta, jnp.where(restart, 0, old.age + 1))
    third = None if c.gamma is None else c.gamma * unit
    return Weights(-c.theta * unit, c.beta * (scale / old.line.scale), third), summary, audit


def _products(
    old: DirectionSummary,
    step: StepSummary,
    values: Values | None,
    gg: Array,
    gy: Array,
    yy: Array | None,
) -> Products:
    scale = step.scale
    ratio = scale / old.line.scale
    g0g0 = ratio * (ratio * old.gg)
    f0, f = (NOT_GIVEN, NOT_GIVEN) if values is None else (scale * (scale * v) for v in values)
    return Products(
        gg=gg,
        g0g0=g0g0,
        gy=gy,
        yy=2 * gy - gg + g0g0 if yy is None else scale * yy,
        gd=ratio * (scale * step.slope),
        g0d=ratio * (scale * old.line.slope),
        dd=ratio * (ratio * old.line.dd),
        alpha=step.step * old.line.scale,
        scale=scale,
        f=f,
        f0=f0,
    )
