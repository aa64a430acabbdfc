"""Scalar arithmetic as one compiled kernel.

On a CPU, XLA compiles and launches a kernel for every result, repeating the arithmetic that results
share. With the solver's dozens of scalars, that would be most of the compile time and most of a
small solve. A reduction is the one operation whose kernel has many results, so the arithmetic is
written as the combining step of a reduction over two copies of its inputs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

F = TypeVar("F", bound=Callable[..., Any])

# What a reduction's body is known to hold. Anything else, as in a user's rule, runs as it is.
_ARITHMETIC = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "min", "max", "square", "integer_pow"),
    *("sqrt", "rsqrt", "exp", "log", "tanh", "eq", "ne", "lt", "le", "gt", "ge", "is_finite"),
    *("and", "or", "not", "shift_right_arithmetic", "select_n", "convert_element_type", "jit"),
}


def one_kernel(function: F) -> F:
    """Decorate a pure function from pytrees of scalars to a pytree of scalars."""

    @functools.wraps(function)
    def fused(*args: Any) -> Any:
        inputs, structure = jax.tree.flatten(args)
        if jax.default_backend() != "cpu" or not all(_is_plain(jax.typeof(a)) for a in inputs):
            return function(*args)
        flat = jax.jit(lambda inputs: function(*structure.unflatten(inputs)))
        inputs = [jnp.asarray(a, jnp.result_type(a)) for a in inputs]
        traced = flat.trace(inputs).jaxpr
        if not _is_arithmetic(traced.jaxpr) or len(_precisions(inputs + traced.out_avals)) > 1:
            return flat(inputs)
        return _as_reduction(flat, inputs)

    return cast(F, jax.jit(fused, inline=True))  # so that solves share the trace


def _is_plain(aval: Any) -> bool:
    """Whether this is a number whose type says nothing of devices."""
    mesh = aval.sharding.mesh
    typed = mesh.explicit_axes or mesh.manual_axes
    return aval.shape == () and isinstance(aval.dtype, np.dtype) and not typed


def _precisions(values: Sequence[Any]) -> set[np.dtype]:
    """XLA allows only one in a reduction."""
    return {value.dtype for value in values if jnp.issubdtype(value.dtype, jnp.inexact)}


def _is_arithmetic(jaxpr: core.Jaxpr) -> bool:
    return all(
        eqn.primitive.name in _ARITHMETIC
        and all(_is_plain(var.aval) for var in eqn.outvars)
        and all(map(_is_arithmetic, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_reduction(function: Any, inputs: list[Array]) -> Any:
    """Two full entries combine to the results, and an empty entry is the identity."""
    shapes, structure = jax.tree.flatten(function.eval_shape(inputs))
    arity, (slots, places) = len(inputs), _share_slots(inputs, shapes)

    def combine(a: tuple[Array, list[Array]], b: tuple[Array, list[Array]]) -> Any:
        (a_full, a_slots), (b_full, b_slots) = a, b
        merged = [lax.select(b_full, q, p) for p, q in zip(a_slots, b_slots, strict=True)]
        results, both = jax.tree.leaves(function(b_slots[:arity])), a_full & b_full
        for place, result in zip(places, results, strict=True):
            merged[place] = lax.select(both, result, merged[place])
        return a_full | b_full, merged

    entries = jax.tree.map(lambda slot: lax.broadcast(slot, (2,)), (np.True_, slots))
    empty = jax.tree.map(lambda entry: np.zeros((), entry.dtype), entries)
    _, slots = lax.reduce(entries, empty, combine, (0,))
    return structure.unflatten(slots[place] for place in places)


_as_reduction.defjvp(jax.jvp)


def _share_slots(inputs: Sequence[Any], results: Sequence[Any]) -> tuple[list[Any], list[int]]:
    """The slots of an entry, and each result's place: that of an input, where the dtypes allow."""
    slots, places = list(inputs), []
    for result in results:
        free = [i for i, slot in enumerate(slots) if slot.dtype == result.dtype and i not in places]
        places.append(free[0] if free else len(slots))
        if not free:
            slots.append(np.zeros((), result.dtype))
    return slots, places
