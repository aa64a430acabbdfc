"""From one search direction to the next."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._staging import static
from jaxcg._vectors import Tree
from jaxcg.line_search.first_trial import Line
from jaxcg.rules import restart as restarts
from jaxcg.rules.products import Products, Rule, coefficients
from jaxcg.solver.memory import Dense, Memory, Operator, Pairs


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
    pairs: int = static(0)
    dense: bool = static(False)

    @property
    def has_memory(self) -> bool:
        return self.dense or self.pairs > 0

    def precondition(self, g: Tree) -> Tree:
        return g if self.preconditioner is None else self.preconditioner(g)


class Direction(NamedTuple):
    """The search direction. `d` is multiplied by `line.scale`, and `gg` by its square."""

    d: Tree
    line: Line
    gg: Array
    beta: Array
    age: Array  # iterations since the last restart
    memory: Memory | None


class Arrival(NamedTuple):
    """A step along the direction, and the gradient at its end."""

    g: Tree
    s: Tree
    y: Tree
    step: Array
    slope: Array
    magnitude: Array  # of `g`


def initial(steering: Steering, x: Tree, dtype: jnp.dtype) -> Direction:
    """The state before the first gradient is known."""
    memory = None
    if steering.dense:
        memory = Dense.empty(x, dtype)
    elif steering.pairs:
        memory = Pairs.empty(x, steering.pairs, dtype)
    zero = jnp.zeros((), dtype)
    d = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf)), x)
    return Direction(d, Line(zero, zero, zero + 1), zero, zero, jnp.int32(0), memory)


def turn(
    steering: Steering,
    old: Direction,
    arrival: Arrival,
    *,
    restart: Array,
    forget: Array,
    admissible: Operator = lambda z: z,
) -> Direction:
    """The direction `−θ z + β d` after `arrival`, where `z` is the gradient in the metric.

    `restart` drops the old direction, and `forget` the memory too. `admissible` zeroes the entries
    of `z` that would leave the bounds.
    """
    scale = vectors.safe_scale(arrival.magnitude)
    memory = old.memory
    if memory is not None:
        memory = memory.learn(arrival.s, arrival.y, steering.precondition, forget)
    z = admissible(_apply_metric(steering, memory, arrival.g, scale))
    p = _products(steering, old, arrival, z, scale)

    theta, beta = (1.0, 0.0) if steering.rule is None else coefficients(steering.rule, p)
    restart |= forget
    if steering.rule is not None:
        restart |= restarts.is_due(steering.restart, p, old.age + 1)
        restart |= ~restarts.descends(p, theta, beta) | (beta == 0)
    theta, beta = jnp.where(restart, 1, theta), jnp.where(restart, 0, beta)

    def carried(term: Array) -> Array:
        return jnp.where(beta == 0, 0, term)  # the old direction need not be finite

    weight = beta * (scale / old.line.scale)
    d = jax.tree.map(
        lambda z, d: carried(vectors.times(weight, d)) - vectors.times(theta, z), z, old.d
    )
    # The new direction's products follow from the old ones, with no further pass over vectors.
    gd = carried(beta * p.gd) - theta * p.gg
    dd = theta * theta * p.gg + carried(beta * (beta * p.dd - 2 * theta * p.gd))
    dd = jnp.maximum(dd, carried(gd * (gd / p.gg)))  # Cauchy–Schwarz, against cancellation
    age = jnp.where(restart, 0, old.age + 1)
    return Direction(d, Line(gd / scale, dd, scale), p.gg, beta.astype(dd.dtype), age, memory)


def _apply_metric(steering: Steering, memory: Memory | None, g: Tree, scale: Array) -> Tree:
    scaled = vectors.scale(scale, g)
    if memory is None:
        return steering.precondition(scaled)
    if isinstance(memory, Pairs) and steering.rule is not None:
        memory = memory.without_newest()
    z = memory.apply(scaled, steering.precondition)
    # Searches start from α = 1, so until a curvature is known that step is given unit length.
    gz = scale * vectors.dot(g, z, scale.dtype)
    unit = scale * jax.lax.rsqrt(jnp.where(gz > 0, gz, 1))
    return vectors.scale(jnp.where(memory.learnt == 0, unit, 1), z)


def _products(
    steering: Steering, old: Direction, arrival: Arrival, z: Tree, scale: Array
) -> Products:
    """The rule's inputs. Those that it does not read are never computed."""
    dtype, ratio = scale.dtype, scale / old.line.scale
    gg = scale * vectors.dot(arrival.g, z, dtype)
    gy = scale * vectors.dot(arrival.y, z, dtype)
    g0g0 = ratio * (ratio * old.gg)
    if steering.has_memory or steering.preconditioner is not None:
        yy = 2 * gy - gg + g0g0  # spares a second application of the metric
    else:
        yy = scale * vectors.dot(arrival.y, vectors.scale(scale, arrival.y), dtype)
    return Products(
        gg=gg,
        g0g0=g0g0,
        gy=gy,
        yy=yy,
        gd=ratio * (scale * arrival.slope),
        g0d=ratio * (scale * old.line.slope),
        dd=ratio * (ratio * old.line.dd),
        alpha=arrival.step * old.line.scale,
        scale=scale,
    )
