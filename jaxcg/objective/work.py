"""What an objective costs, read from its program and shapes, so that no timer changes a result.

The unit is one multiply-add of a matrix-vector product, which is what a metric spends.
"""

import functools
import math
from typing import Any

import jax
from jax.extend import core

from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.jaxprs import expansion, opened
from jaxcg._xla.staging import Staged

# Per entry, rounded from times on a CPU.
_ARITHMETIC = 1
_PER_ENTRY = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type"], 0),
    **dict.fromkeys(["div", "sqrt", "rsqrt", "gather", "scatter", "scatter-add", "cumsum"], 4),
    **dict.fromkeys(["exp", "exp2", "expm1", "log", "log1p", "tanh", "logistic", "erf"], 10),
    **dict.fromkeys(["sin", "cos", "tan", "sinh", "cosh", "asin", "acos", "atan", "atan2"], 30),
    **dict.fromkeys(["pow", "lgamma", "digamma", "erfc", "erf_inv", "fft", "sort"], 30),
}
_BLOCKED = 1 / 4  # a multiply-add of a product of matrices
_FACTORISATIONS = {"cholesky", "lu", "qr", "geqrf", "triangular_solve", "eig", "eigh", "svd"}
_TRIP = 500  # the overhead of each trip of a loop
_UNKNOWN_TRIPS = 20
_UNKNOWN_SIZE = 100  # a guess at a dimension that `jax.export` leaves symbolic
_OPAQUE = {"pure_callback", "io_callback", "ffi_call", "pallas_call"}  # taken to be expensive


def work(function: Staged) -> float:
    return _of_program(function.program)


@functools.lru_cache(maxsize=32)
def _of_program(program: Keyed) -> float:
    return _of_jaxpr(program.value.jaxpr)


def _of_jaxpr(jaxpr: core.Jaxpr) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _known(size: Any) -> int:
    return _UNKNOWN_SIZE if jax.export.is_symbolic_dim(size) else size


def _of_equation(eqn: Any) -> float:
    if (expanded := expansion(eqn)) is not None:
        return _of_jaxpr(opened(expanded)[0])
    name, inner = eqn.primitive.name, list(map(_of_jaxpr, core.jaxprs_in_params(eqn.params)))
    if name in _OPAQUE:
        return math.inf
    if name in ("scan", "while"):
        return max(_known(eqn.params.get("length", _UNKNOWN_TRIPS)), 1) * (_TRIP + sum(inner))
    if inner and name not in _PER_ENTRY:
        return max(inner) if name == "cond" else sum(inner)
    if not eqn.outvars:  # printing must not change the solve
        return 0
    avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    shapes = [tuple(map(_known, getattr(aval, "shape", ()))) for aval in avals]
    sizes = list(map(math.prod, shapes))
    if name == "dot_general":
        (contracted, _), _ = eqn.params["dimension_numbers"]
        depth = math.prod(shapes[0][axis] for axis in contracted)
        return sum(sizes) + _BLOCKED * depth * sizes[-1]
    if name == "conv_general_dilated":
        features = shapes[1][eqn.params["dimension_numbers"].rhs_spec[0]]
        return sizes[-1] * sizes[1] / max(features, 1)
    if name in _FACTORISATIONS:
        return max(sizes) * shapes[0][-1]
    moves_few = name in ("gather", "dynamic_slice")
    return _PER_ENTRY.get(name, _ARITHMETIC) * (sizes[-1] if moves_few else max(sizes))
