"""From one search direction to the next."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._kernel import one_kernel
from jaxcg._staging import static
from jaxcg._vectors import Operator, Tree
from jaxcg.line_search.first_trial import Line
from jaxcg.rules import restart as restarts
from jaxcg.rules.products import Products, Rule, coefficients
from jaxcg.solver.memory import Dense, Diagonal, Memory, Pairs
from jaxcg.solver.memory.fit import fitted_diagonal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Steering:
    """How directions are chosen.

    With memory, a rule is preconditioned by the pairs before the newest, whose part it plays
    itself. Without a rule, the newest pair is used too and β is 0: the quasi-Newton direction. Its
    pairs build on the user's preconditioner or, failing that, on a diagonal fitted to them.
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

    @property
    def is_euclidean(self) -> bool:
        return self.metric is None and self.preconditioner is None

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


class Turn(NamedTuple):
    """The next direction, `a z + b d`, before it is written out."""

    a: Array
    z: Tree
    b: Array | None  # None for a quasi-Newton direction
    heading: Heading
    memory: Memory | None

    def taken(self, old: Direction) -> Direction:
        def combine(z: Array, d: Array) -> Array:
            along = vectors.times(self.a, z)
            if self.b is None:
                return along
            # After a restart the old direction need not be finite.
            return along + jnp.where(self.b == 0, 0, vectors.times(self.b, d))

        return Direction(jax.tree.map(combine, self.z, old.d), self.heading, self.memory)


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
    landing: Landing,
    g: Tree,
    y: Tree,
    s: Tree,
    *,
    admissible: Operator = lambda z: z,
    short_steps: bool = False,
) -> Turn:
    """The direction `−θ z + β d`, where `z` is the gradient in the metric.

    `admissible` zeroes the entries of `z` that would leave the bounds. After a line search `y` is
    comparable to `g`, so `y·y` follows from the other products. With `short_steps` that would
    cancel, and it is measured.
    """
    scale, memory = landing.scale, old.memory
    if isinstance(memory, Diagonal):  # which has seen this step already
        landing = landing._replace(restart=landing.restart | (memory.age == 0))
    elif isinstance(memory, Pairs):
        memory = memory.learn(s, y, steering.precondition, landing.forget)
    if isinstance(memory, Dense):
        memory, z = memory.learn_and_apply(s, y, g, scale, landing.forget)
    else:
        z = _in_metric(steering, memory, vectors.scale(scale, g))
    z = admissible(z)

    euclidean = steering.is_euclidean

    def terms(g: Array, y: Array, z: Array) -> list[Array]:
        # With a factor of its own, each sum is one pass; XLA would write a shared `z` to memory.
        yz = vectors.inner(vectors.times(2 * scale, y), g) / 2 if euclidean else vectors.inner(y, z)
        yy = [vectors.inner(vectors.times(scale, y), y)] if euclidean and short_steps else []
        return [vectors.inner(g, z), yz, *yy]

    gz, yz, *yy = vectors.totals(terms, g, y, z, dtype=scale.dtype)
    learnt = memory.learnt if isinstance(memory, Pairs | Dense) else None
    a, b, heading = _steer(
        steering.rule, steering.restart, old.heading, landing, learnt, gz, yz, *yy
    )
    if euclidean:
        z, a = g, a * scale
    return Turn(a, z, None if steering.rule is None else b, heading, memory)


def _in_metric(steering: Steering, memory: Pairs | Diagonal | None, g: Tree) -> Tree:
    if memory is None:
        return steering.precondition(g)
    if isinstance(memory, Diagonal):
        return memory.apply(g)
    if steering.rule is not None:
        return memory.without_newest().apply(g, steering.precondition)
    return memory.apply(g, steering.preconditioner or fitted_diagonal(memory))


@one_kernel
def _steer(
    rule: Rule | None,
    policy: restarts.Restart,
    old: Heading,
    landing: Landing,
    learnt: Array | None,
    gz: Array,
    yz: Array,
    yy: Array | None = None,
) -> tuple[Array, Array, Heading]:
    """The weights of `z` and of the old `d` in the new direction, and its heading."""
    scale, restart = landing.scale, landing.restart | landing.forget
    gg, unit = scale * gz, jnp.ones_like(gz)
    if learnt is not None:
        # Searches start from α = 1, so until a curvature is known that step is given unit length.
        unit = jnp.where((learnt == 0) & (gg > 0), scale * jax.lax.rsqrt(gg), 1)
        gg = unit * gg
    if rule is None:
        age = jnp.where(learnt == 0, 0, old.age + 1)
        return -unit, jnp.zeros_like(gg), Heading(Line(-gg / scale, gg, scale), gg, old.beta, age)

    p = _products(old, landing, gg, unit * scale * yz, yy)
    theta, beta = coefficients(rule, p)
    restart |= restarts.is_due(policy, p, old.age + 1)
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
        yy=2 * gy - gg + g0g0 if yy is None else scale * yy,
        gd=ratio * (scale * landing.slope),
        g0d=ratio * (scale * old.line.slope),
        dd=ratio * (ratio * old.line.dd),
        alpha=landing.step * old.line.scale,
        scale=scale,
    )
