"""Scalar arithmetic as one compiled kernel.

On a CPU, XLA compiles and launches a kernel for every result, repeating the arithmetic that results
share. With the solver's dozens of scalars, that would be most of the compile time and most of a
small solve. A reduction is the one operation whose kernel has many results, and XLA fuses into it
whatever makes its operands. So the arithmetic is done on pairs of equal entries, and a reduction
picks one of each. Its combining step does no more than that, since XLA allocates on every call for
each instruction there.
"""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxcg._xla.jaxprs import Closed, opened
from jaxcg._xla.platform import on_cpu
from jaxcg._xla.staging import Staged, stage

_log = logging.getLogger(__name__)

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# What is known to fuse. Anything else, as in a user's rule, runs as it is, and is logged.
_COSTLY = {"div", "integer_pow", "sqrt", "rsqrt", "exp", "log", "tanh"}
_ARITHMETIC = {
    *("add", "sub", "mul", "neg", "abs", "sign", "min", "max", "square", *_COSTLY),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "not"),
    *("shift_right_arithmetic", "select_n", "convert_element_type", "jit"),
}

# From this version, XLA breaks up a kernel that holds over 96 values at once into dozens. Two that
# each do the arithmetic for half of the results cost far less.
_MOST_RESULTS = 48 if jax.__version_info__ >= (0, 12, 1) else math.inf


def one_kernel(function: F) -> F:
    """Decorate a pure function from pytrees of scalars to a pytree of scalars."""

    @functools.wraps(function)
    def kernel(*args: Any) -> Any:
        inputs, structure = jax.tree.flatten(args)
        if not on_cpu() or not all(_is_plain(jax.typeof(a)) for a in inputs):
            return function(*args)
        flat = jax.jit(lambda inputs: function(*structure.unflatten(inputs)))
        inputs = [jnp.asarray(a, jnp.result_type(a)) for a in inputs]
        traced = flat.trace(inputs).jaxpr
        if obstacles := _obstacles(traced):
            _log.info("%s is not one kernel, because of %s.", function.__name__, sorted(obstacles))
            return flat(inputs)
        return _as_reduction(flat, traced, inputs)

    return cast(F, jax.jit(kernel))  # so that solves share the trace


def fused(compute: Callable[[], T]) -> T:
    """`compute()` as one kernel. It may close over any scalars."""
    return _call(stage(compute))


_call = one_kernel(Staged.__call__)


def _is_plain(aval: Any) -> bool:
    """Whether this is a number whose type says nothing of devices."""
    mesh = aval.sharding.mesh
    typed = mesh.explicit_axes or mesh.manual_axes
    return aval.shape == () and isinstance(aval.dtype, np.dtype) and not typed


def _obstacles(traced: Closed) -> set[str]:
    dtypes = {aval.dtype for aval in cast(Any, traced.out_avals)}
    mixed = sum(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes) > 1
    jaxpr, _ = opened(traced)
    return _other_operations(jaxpr) | ({"results in two precisions"} if mixed else set())


def _other_operations(jaxpr: core.Jaxpr) -> set[str]:
    own = {
        eqn.primitive.name
        for eqn in jaxpr.eqns
        if eqn.primitive.name not in _ARITHMETIC or not all(_is_plain(v.aval) for v in eqn.outvars)
    }
    return own.union(*map(_other_operations, core.subjaxprs(jaxpr)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _as_reduction(function: Any, traced: Closed, inputs: list[Array]) -> Any:
    count = len(traced.out_avals)
    parts = np.array_split(range(count), max(1, math.ceil(count / _MOST_RESULTS)))
    results = [a for k, part in enumerate(parts) for a in _reduction(traced, inputs, part, k)]
    return jax.tree.structure(function.eval_shape(inputs)).unflatten(results)


_as_reduction.defjvp(lambda function, _, primals, tangents: jax.jvp(function, primals, tangents))


def _reduction(traced: Closed, inputs: list[Array], wanted: Any, k: int) -> list[Array]:
    # XLA would turn pairs of equal entries back into scalars, and move constant ones out of the
    # solver's loop into kernels of their own. Only LLVM, after it, sees that `full` always holds.
    # So the last input should be one that changes from pass to pass.
    full = (lax.iota(np.int32, 2) & _hidden_zero(inputs[-1], k)) == 0
    results = _on_pairs(traced, [lax.select(full, _twice(a), _twice(_zero(a))) for a in inputs])
    entries = [full, *(results[i] for i in wanted)]
    return lax.reduce(entries, list(map(_zero, entries)), _pick, (0,))[1:]


def _hidden_zero(value: Array, k: int) -> Array:
    """A different one for each `k`, so that XLA shares nothing that is made from them."""
    return value.astype(bool).astype(np.int32) >> (1 + k)


def _on_pairs(traced: Closed, pairs: list[Array]) -> list[Array]:
    """Evaluate arithmetic that was traced on scalars."""
    jaxpr, constants = opened(traced)
    operands = [*map(_twice, constants), *pairs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))

    def read(atom: Any) -> Array:
        if isinstance(atom, core.Literal):
            return _twice(np.asarray(atom.val, cast(Any, atom.aval).dtype))
        return known[atom]

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, list(map(read, eqn.invars))
        if name == "jit":
            results = _on_pairs(eqn.params["jaxpr"], operands)
        else:
            result = eqn.primitive.bind(*operands, **eqn.params)
            results = [_with_one_reader(result) if name in _COSTLY else result]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _twice(value: Any) -> Array:
    return lax.broadcast(value, (2,))


def _zero(like: Array) -> np.ndarray:
    return np.zeros((), like.dtype)


def _pick(a: list[Array], b: list[Array]) -> list[Array]:
    """Either entry, but not an empty one, such as the reduction starts from."""
    return [lax.select(b[0], q, p) for p, q in zip(a, b, strict=True)]


def _with_one_reader(value: Array) -> Array:
    """The same value. XLA fuses a costly operation only if one cheap operation alone reads it."""
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    info = jnp.finfo(value.dtype)
    return lax.reduce_precision(value, info.nexp, info.nmant)
