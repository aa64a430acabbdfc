"""From one search direction to the next."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._staging import static
from jaxcg._vectors import Operator, Tree
from jaxcg.line_search.first_trial import Line
from jaxcg.rules import restart as restarts
from jaxcg.rules.products import Products, Rule, coefficients
from jaxcg.solver.memory import Dense, Diagonal, Memory, Pairs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Steering:
    """How directions are chosen.

    With memory, a rule is preconditioned by the pairs before the newest, whose part it plays
    itself. Without a rule, the newest pair is used too and β is 0: the quasi-Newton direction.
    """

    rule: Rule | None
    restart: restarts.Restart
    preconditioner: Operator | None = None
    metric: type[Memory] | None = static(None)
    pairs: int = static(0)

    @property
    def is_quasi_newton(self) -> bool:
        """Whether directions have the right length, so that a search should try α = 1."""
        return self.metric in (Pairs, Dense)

    def precondition(self, g: Tree) -> Tree:
        return g if self.preconditioner is None else self.preconditioner(g)


class Heading(NamedTuple):
    """The scalars that describe a direction."""

    line: Line
    gg: Array  # at the direction's origin, multiplied by `line.scale` squared
    beta: Array
    age: Array  # iterations since the last restart


class Direction(NamedTuple):
    d: Tree  # multiplied by `heading.line.scale`
    heading: Heading
    memory: Memory | None


class Landing(NamedTuple):
    """How a step along the direction ended."""

    step: Array
    slope: Array
    scale: Array  # keeps products of the new gradient in range
    restart: Array  # drop the old direction
    forget: Array  # drop the memory too


def initial(steering: Steering, x: Tree, dtype: jnp.dtype) -> Direction:
    """The state before the first gradient is known."""
    memory = None
    if steering.metric is Pairs:
        memory = Pairs.empty(x, steering.pairs, dtype)
    elif steering.metric is Dense:
        memory = Dense.empty(x, dtype)
    elif steering.metric is Diagonal:
        memory = Diagonal.empty(x)
    zero = jnp.zeros((), dtype)
    d = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf)), x)
    return Direction(d, Heading(Line(zero, zero, zero + 1), zero, zero, jnp.int32(0)), memory)


def turn(
    steering: Steering,
    old: Direction,
    g: Tree,
    s: Tree,
    y: Tree,
    landing: Landing,
    admissible: Operator = lambda z: z,
) -> Direction:
    """The direction `−θ z + β d`, where `z` is the gradient in the metric.

    `admissible` zeroes the entries of `z` that would leave the bounds.
    """
    memory, dtype = old.memory, landing.scale.dtype
    z = scaled = vectors.scale(landing.scale, g)
    if memory is None:
        z = steering.precondition(scaled)
    else:
        memory = memory.learn(s, y, steering.precondition, landing.forget)
        lagged = isinstance(memory, Pairs) and steering.rule is not None
        z = (memory.without_newest() if lagged else memory).apply(scaled, steering.precondition)
    z = admissible(z)

    # Sums that the rule does not read are never computed.
    plain = memory is None and steering.preconditioner is None
    gz, yz = vectors.dot(g, z, dtype), vectors.dot(y, z, dtype)
    yy = vectors.dot(y, vectors.scale(landing.scale, y), dtype) if plain else None
    learnt = memory.learnt if isinstance(memory, Pairs | Dense) else None
    if isinstance(memory, Diagonal):
        landing = landing._replace(restart=landing.restart | (memory.learnt == 0))
    a, b, heading = _steer(steering, old.heading, landing, gz, yz, yy, learnt)

    def combine(z: Array, d: Array) -> Array:
        # After a restart the old direction need not be finite.
        return vectors.times(a, z) + jnp.where(b == 0, 0, vectors.times(b, d))

    d = vectors.scale(a, z) if steering.rule is None else jax.tree.map(combine, z, old.d)
    return Direction(d, heading, memory)


def _steer(
    steering: Steering,
    old: Heading,
    landing: Landing,
    gz: Array,
    yz: Array,
    yy: Array | None,
    learnt: Array | None,
) -> tuple[Array, Array, Heading]:
    """The weights of `z` and of the old `d` in the new direction, and its heading."""
    scale, restart = landing.scale, landing.restart | landing.forget
    gg, unit = scale * gz, 1.0
    if learnt is not None:
        # Searches start from α = 1, so until a curvature is known that step is given unit length.
        unit = jnp.where((learnt == 0) & (gg > 0), scale * jax.lax.rsqrt(gg), 1)
        gg = unit * gg
    if steering.rule is None:
        age = jnp.where(learnt == 0, 0, old.age + 1)
        return -unit, jnp.zeros_like(gg), Heading(Line(-gg / scale, gg, scale), gg, old.beta, age)

    p = _products(old, landing, gg, unit * scale * yz, yy)
    theta, beta = coefficients(steering.rule, p)
    restart |= restarts.is_due(steering.restart, p, old.age + 1)
    restart |= ~restarts.descends(p, theta, beta) | (beta == 0)
    theta, beta = jnp.where(restart, 1, theta), jnp.where(restart, 0, beta)
    # The new direction's products follow from the old ones, with no further pass over vectors.
    gd = beta * p.gd - theta * gg
    dd = theta * theta * gg + beta * (beta * p.dd - 2 * theta * p.gd)
    dd = jnp.maximum(dd, gd * (gd / gg))  # Cauchy–Schwarz, against cancellation
    line = Line(jnp.where(restart, -gg, gd) / scale, jnp.where(restart, gg, dd), scale)
    heading = Heading(line, gg, beta, jnp.where(restart, 0, old.age + 1))
    return -theta * unit, beta * (scale / old.line.scale), heading


def _products(old: Heading, landing: Landing, gg: Array, gy: Array, yy: Array | None) -> Products:
    scale = landing.scale
    ratio = scale / old.line.scale
    g0g0 = ratio * (ratio * old.gg)
    return Products(
        gg=gg,
        g0g0=g0g0,
        gy=gy,
        # Measuring y·Py would take a second application of the metric.
        yy=2 * gy - gg + g0g0 if yy is None else scale * yy,
        gd=ratio * (scale * landing.slope),
        g0d=ratio * (scale * old.line.slope),
        dd=ratio * (ratio * old.line.dd),
        alpha=landing.step * old.line.scale,
        scale=scale,
    )
