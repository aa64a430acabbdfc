"""The quadratic model of many variables, by CG in equilibrated units.

A survey comes first. It runs CG from a random vector, and so meets any negative curvature. It also
estimates the trace of H⁻¹, which bounds what a residual of Newton's equations leaves to be solved.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, repeat, select
from jaxcg._vectors import Tree
from jaxcg._xla.kernels import fused
from jaxcg.certify.model import Model
from jaxcg.certify.noise import Noise
from jaxcg.certify.point import Point, Usage
from jaxcg.linalg.cg import Progress, Solution, conjugate_gradients, normalised
from jaxcg.linalg.equilibration import equilibrate, reciprocal
from jaxcg.linalg.operators import SIGNIFICANT, LinearOperator, Product

_MISSED = 0.01  # about the chance that CG converges though there is a negative eigenvalue
_UNSOLVED = 0.1  # the share of the decrement that CG may leave out
# Rounding gives a null vector a curvature of ε² times a factor that grows with the size. So CG
# stops at this power of ε, squared.
_NULL = 0.75
_DEEPER = 8  # the factor by which each further run of the survey seeks a lower curvature


@dataclasses.dataclass(frozen=True)
class _Scaled:
    """`U H U` over the free variables."""

    at: Point
    hessian: LinearOperator
    units: Tree
    free: Tree

    def gradient(self, g: Tree) -> Tree:
        return vectors.masked(self.free, vectors.product(self.units, g))

    def step(self, v: Tree) -> Tree:
        return self.at.space.tangent(self.at.x, self.gradient(v))

    def solve(
        self,
        b: Tree,
        shift: Array | None,
        preconditions: Array,
        is_unsolved: Callable[[Progress], Array],
        usage: Usage,
    ) -> Solution:
        at, given = self.at, self.at.problem.preconditioner

        def operator(v: Tree, usage: Usage) -> Product:
            hv, error, usage = self.hessian(self.gradient(v), usage)
            hv = self.gradient(hv)
            return Product(hv if shift is None else vectors.combine(1, hv, shift, v), error, usage)

        def precondition(r: Tree) -> Tree:
            assert given is not None
            inverse = reciprocal(self.units)
            z = at.space.tangent(at.x, given(vectors.product(inverse, r)))
            return select(preconditions, vectors.masked(self.free, vectors.product(inverse, z)), r)

        def goes_on(progress: Progress) -> Array:
            return is_unsolved(at.in_own_dtype(progress)) & (progress.steps < at.allowance.products)

        preconditioner = None if given is None else precondition
        null = at.eps**_NULL if at.problem.seeks_lower else 0  # which needs a norm of about 1
        found = conjugate_gradients(operator, preconditioner, b, goes_on, null, usage)
        return found._replace(progress=at.in_own_dtype(found.progress))


class _Survey(NamedTuple):
    softest: Tree
    curvature: Array  # along it; zero if it is not known to be positive or negative
    trace: Any  # of H⁻¹; `None` if there has been no survey
    shift: Array  # of `H` in the next run, which has no preconditioner unless this is zero
    preconditions: Array  # whether the preconditioner is to serve Newton's equations
    is_open: Array
    usage: Usage


@dataclasses.dataclass(frozen=True)
class Iterative:
    at: Point
    hessian: LinearOperator
    noise: Noise
    units: Tree
    survey: _Survey

    @classmethod
    def prepared(
        cls, at: Point, hessian: LinearOperator, noise: Noise, free: Tree, usage: Usage
    ) -> tuple["Iterative", Usage]:
        if not at.problem.seeks_lower:  # a step that no success rests on is not worth the survey
            ones = jax.tree.map(lambda g: jnp.ones_like(g.real), at.g)
            one, yes = jnp.ones_like(at.value), jnp.asarray(True)
            no_survey = _Survey(at.g, one, None, one, yes, ~yes, usage)
            return cls(at, hessian, noise, ones, no_survey), usage
        units, usage = equilibrate(hessian, at.x, usage)
        survey = _surveyed(_Scaled(at, hessian, units, free), usage)
        return cls(at, hessian, noise, units, survey), survey.usage

    def __call__(self, free: Tree, g: Tree, usage: Usage) -> tuple[Model, Usage]:
        at, noise, survey, inverse = self.at, self.noise, self.survey, reciprocal(self.units)
        scaled = _Scaled(at, self.hessian, self.units, free)
        b, length = normalised(scaled.gradient(g))
        length = length.astype(at.dtype)

        def trace(progress: Progress) -> Array:
            return progress.energy / at.eps**0.5 if survey.trace is None else survey.trace

        def is_unsolved(progress: Progress) -> Array:
            negligible = jnp.maximum(noise.in_gradient, noise.rounding) / length / length
            enough = _UNSOLVED * jnp.maximum(progress.energy, negligible)
            return (progress.steps == 0) | (trace(progress) * progress.residual**2 > enough)

        x, p, found, usage = scaled.solve(b, None, survey.preconditions, is_unsolved, usage)
        # CG never sees a variable whose row is zero. With any slope, it has no least value.
        unseen = jax.tree.map(lambda keep, unit: keep & (unit == 0), free, self.units)
        unseen_slope = vectors.sum_abs(vectors.masked(unseen, g), at.dtype)
        furthest = vectors.norm(vectors.product(inverse, at.x), 2, at.dtype)

        def scalars() -> tuple[Array, Array, Array, Array]:
            slope, residual = length * jnp.abs(found.slope), length * found.residual
            flat = jnp.minimum(slope * (slope / jnp.abs(found.curvature)) / 2, slope * furthest)
            unsolved = jnp.where(found.blocked, flat, trace(found) * residual * residual / 2)
            concavity = _concavity(found.curvature, at.eps)
            surveyed = jnp.maximum(survey.curvature, 0) + _concavity(survey.curvature, at.eps)
            is_softer = found.blocked & (concavity < surveyed)
            return (
                length * (length * found.energy) / 2,
                jnp.where(unseen_slope > 0, jnp.inf, unsolved),
                jnp.where(is_softer, concavity * found.length**2, surveyed),
                is_softer,
            )

        decrement, unsolved, curvature, is_softer = fused(scalars)
        model = Model(
            step=vectors.scale(-length, scaled.step(x)),
            decrement=decrement,
            unsolved=unsolved,
            softest=scaled.step(select(is_softer, p, survey.softest)),
            curvature=curvature,
            diagonal=jax.tree.map(jnp.square, vectors.product(inverse, at.sizes)),
        )
        return model, usage


def _surveyed(scaled: _Scaled, usage: Usage) -> _Survey:
    """The first concave direction that CG meets is barely so, and may show no lower value.

    So the survey goes on from it, with `H` shifted until only a far more concave one can stop CG.

    A preconditioner that was learnt from noisy steps can be far worse than none. So a run that does
    not converge is repeated without it, and the better of the two ways serves Newton's equations.
    """
    at, n = scaled.at, max(vectors.real_size(scaled.at.x), 1)

    def is_unsolved(progress: Progress) -> Array:
        return progress.residual > _MISSED / n**0.5

    def run(old: _Survey) -> _Survey:
        is_first = old.shift == 0
        x, p, found, usage = scaled.solve(old.softest, old.shift, is_first, is_unsolved, old.usage)
        is_repeated = is_first & is_unsolved(found) & (at.problem.preconditioner is not None)
        keeps = (old.curvature < 0) | is_repeated

        def scalars() -> tuple[Array, Array, Array, Array, Array]:
            concavity = jnp.minimum(found.curvature - old.shift, 0)
            curvature = first(
                (found.blocked, concavity), (keeps, old.curvature), default=found.energy
            )
            trace = jnp.where(found.blocked, 1 / at.eps, n * found.energy)
            is_open = jnp.where(found.blocked, 2 * concavity < -old.shift, is_repeated)
            shift = jnp.maximum(-_DEEPER * curvature, at.eps)
            # CG's estimate of the trace of H⁻¹ rises as its error in the H-norm falls. So the run
            # with the larger estimate is the more accurate.
            preconditions = is_first | (old.preconditions & (trace <= old.trace))
            trace = jnp.maximum(old.trace, trace)
            return curvature, trace, shift, preconditions, is_open & ~usage.is_spent

        # H⁻¹ stretches a random vector most along the directions of least curvature.
        softest = select(keeps, old.softest, x)
        softest = select(found.blocked, vectors.scale(1 / found.length, p), softest)
        return _Survey(softest, *fused(scalars), usage)

    random = vectors.product(reciprocal(scaled.units), vectors.scattered(at.x, -1))
    b, _ = normalised(scaled.gradient(at.space.tangent(at.x, random)))
    zero, yes = jnp.zeros_like(at.value), jnp.asarray(True)
    start = _Survey(b, zero, zero, zero, yes, yes, usage)
    return repeat(lambda survey: survey.is_open, run, start, at.x)


def _concavity(curvature: Array, eps: float) -> Array:
    return jnp.where(curvature < -SIGNIFICANT * eps, curvature, 0)
