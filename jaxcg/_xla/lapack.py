"""Keeping `vmap` from making a call to LAPACK that can deadlock.

On a CPU, jaxlib hands a large batch of factorisations to XLA's threads, and waits for them on one
of those threads. Once every thread waits so, none is left to do the work. On two cores, a gradient
and a product with the Hessian that run side by side are enough.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxcg._xla.jaxprs import opened
from jaxcg._xla.platform import on_cpu

# The work of a batch is its number of matrices times n³. jaxlib 0.10 spreads a batch over threads
# from 200,000 on. This limit is a tenth of that, in case it rates a factorisation as more costly.
_MOST_WORK = 20_000
CALLS = {"cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "svd"}
CALLS |= {"triangular_solve", "eig", "eigh", "schur", "hessenberg", "tridiagonal"}


def lane_by_lane(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


def in_small_batches(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, which `vmap` runs on only as many lanes at a time as are safe."""
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def over_lanes(lanes: Any, batched: list[Any], args: Any) -> tuple[Any, Any]:
        (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(batched)
        at_once = jax.vmap(function, (structure.unflatten(0 if flag else None for flag in flags),))
        work = _largest_batch(opened(jax.make_jaxpr(at_once)(args))[0])

        def lane(own: dict[int, Any]) -> Any:
            return call(structure.unflatten(own.get(i, a) for i, a in enumerate(leaves)))

        if work <= _MOST_WORK:
            output = in_small_batches(at_once)(args)
        else:
            # The size divides the lanes, since `lax.map` compiles a remainder separately.
            sizes = (k for k in range(2, lanes * _MOST_WORK // work + 1) if lanes % k == 0)
            rows = {i: leaves[i] for i, flag in enumerate(flags) if flag}
            output = lax.map(lane, rows, batch_size=max(sizes, default=None))
        return output, jax.tree.map(lambda _: True, output)

    return call


def _largest_batch(jaxpr: core.Jaxpr) -> int:
    """The work of the program's largest batch of factorisations or triangular solves.

    One matrix with many right-hand sides is no batch. A batch of symbolic size counts as zero.
    """

    def work(eqn: Any) -> int:
        operands = [atom.aval for atom in eqn.invars]
        if operands[0].ndim < 3 or not all(isinstance(a.size, int) for a in operands):
            return 0
        return max(a.size for a in operands) * max(operands[0].shape[-2:])

    own = (work(eqn) for eqn in jaxpr.eqns if eqn.primitive.name in CALLS)
    return max([*own, *map(_largest_batch, core.subjaxprs(jaxpr))], default=0)
