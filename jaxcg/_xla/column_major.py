"""Running a batched function with its narrow arrays stored in column-major order.

`vmap` makes the lanes the first axis, and XLA's CPU compiler vectorises only along the last. With
few variables, a pass over a batch would be scalar code.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxcg._xla.jaxprs import Closed, bind, opened

T = TypeVar("T")

_NARROW = 16  # entries along an axis, up to which LLVM unrolls a sum over it

# An operation that is not listed here gets its operands in their usual order.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "min", "max", "square", "sqrt", "integer_pow"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "shift_right_logical"),
    *("select_n", "convert_element_type", "real", "imag", "conj", "stop_gradient"),
}
_AXES = {"reduce": "dimensions", "reduce_sum": "axes", "reduce_max": "axes", "reduce_min": "axes"}


def column_major(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`."""
    leaves = jax.tree.leaves(args)
    if not any(_is_narrow(jax.typeof(leaf)) for leaf in leaves):
        return function(*args)
    traced, output = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, _ = opened(traced)
    results = _evaluate(traced, *_transposed(leaves, jaxpr.invars))
    return jax.tree.structure(output).unflatten(_transposed(results, jaxpr.outvars))


def in_own_order(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which `column_major` leaves as it is."""

    def own_order(*args: Any) -> T:
        return function(*args)

    return jax.jit(own_order)(*args)


def _is_narrow(aval: Any) -> bool:
    return _rank(aval) > 1 and max(aval.shape[1:]) <= _NARROW


def _rank(aval: Any) -> int:
    return aval.ndim if isinstance(aval, jax.core.ShapedArray) else 0


def _transposed(arrays: Sequence[Any], atoms: Sequence[Any]) -> list[Any]:
    """To or from the order in which the values of these variables are stored."""
    pairs = zip(arrays, atoms, strict=True)
    return [jnp.transpose(array) if _is_narrow(atom.aval) else array for array, atom in pairs]


def _evaluate(traced: Closed, *args: Any) -> list[Any]:
    jaxpr, constants = opened(traced)
    inputs = [*_transposed(constants, jaxpr.constvars), *args]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return _transposed([atom.val], [atom])[0] if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            known.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: core.JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]

    if name == "optimization_barrier" or not any(map(_is_narrow, avals)):
        return bind(eqn, operands)
    if name == "jit" and params["name"] != "own_order":
        return _evaluate(params["jaxpr"], *operands)
    if name == "custom_jvp_call":
        return _evaluate(params["call_jaxpr"], *operands)
    if name == "cond" and not params.get("branches_platforms"):
        branches = [functools.partial(_evaluate, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: _evaluate(params["cond_jaxpr"], *operands[:first], *carry)[0],
            lambda carry: _evaluate(params["body_jaxpr"], *operands[first:second], *carry),
            operands[second:],
        )
    if all(_is_narrow(aval) or _rank(aval) < 2 for aval in avals):
        if name in _ELEMENTWISE:
            return bind(eqn, operands)
        if name in _AXES:
            return bind(
                eqn, operands, **{_AXES[name]: _mirrored(params[_AXES[name]], avals[0].ndim)}
            )
        if name == "broadcast_in_dim":
            axes = _mirrored(params["broadcast_dimensions"], avals[-1].ndim)
            return [lax.broadcast_in_dim(_stored(operands[0]), avals[-1].shape[::-1], axes)]
    return _transposed(bind(eqn, _transposed(operands, eqn.invars)), eqn.outvars)


def _mirrored(axes: Sequence[int], rank: int) -> tuple[int, ...]:
    return tuple(sorted(rank - 1 - axis for axis in axes))


def _stored(vectors: Array) -> Array:
    """The same, as a sum with −0. XLA would compute them afresh for each row of a matrix."""
    if (
        np.ndim(vectors) != 2
        or len(vectors) == 1
        or not jnp.issubdtype(vectors.dtype, jnp.floating)
    ):
        return vectors
    zero = np.array(-0.0, vectors.dtype)
    padded = lax.pad(vectors[None], zero, [(0, 1, 0), (0, 0, 0), (0, 0, 0)])
    return lax.reduce(padded, zero, lambda a, b: a + b, (0,))
