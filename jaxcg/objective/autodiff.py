"""What an objective's program tells of its curvature."""

import dataclasses
import functools
from typing import Any

import jax
import optax

from jaxcg._checks import static
from jaxcg._matmul import full_precision_by_default
from jaxcg._vectors import Tree
from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.jaxprs import operations
from jaxcg._xla.staging import Staged, holds_refs, stage
from jaxcg.objective.work import work

_WORK_AT_ONCE = 2**24

# Each has a slope that underflows, or cancels, to exactly zero at a finite point. Opaque code may.
_SATURATING = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "igamma", "igammac"}
_SATURATING |= {"pure_callback", "io_callback", "ffi_call", "pallas_call"}
# Each can make autodiff's second derivative false, or not finite where the gradient is.
_UNRELIABLE = {"stop_gradient", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_UNRELIABLE |= {"pow", "sqrt", "rsqrt", "cbrt", "abs", "asin", "acos", "acosh", "atan2"}
_UNRELIABLE |= {"eig", "eigh", "svd", "qr", "while", "custom_linear_solve"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curvature:
    """Of a function whose last argument is `x`, and whose second output is the uphill gradient."""

    product: Staged | None  # *arguments, v -> H v, unless JAX cannot differentiate the gradient
    is_reliable: bool = static(False)  # whether the products need no check against differences
    saturates: bool = static(True)  # if not, a gradient of exactly zero is the true one

    @classmethod
    def of(cls, function: Staged) -> "Curvature":
        # Equal programs may have different rules, so only those with none share a trace.
        of_program = _of_program.__wrapped__ if function.has_derivative_rules else _of_program
        if holds_refs(function):
            return cls(None)
        types = tuple(map(jax.typeof, function.constants))
        found = of_program(function.program, types, jax.enable_x64.value)
        if found.product is None:
            return found
        constants = [*found.product.constants, *function.constants]
        product = Staged(constants, found.product.program).detachable()
        return dataclasses.replace(found, product=product)


@functools.lru_cache(maxsize=32)
@full_precision_by_default()
def _of_program(program: Keyed, constants: tuple[Any, ...], _x64: bool) -> Curvature:
    """Its product takes the function's constants as arguments."""
    function, names = Staged(list(constants), program), operations(program.value.jaxpr)
    structure, arguments = jax.tree.structure(function.output[1]), function.arguments
    split, silent = len(arguments) - structure.num_leaves, _silenced(program)

    def product(constants: list[Any], leading: Tree, x: Tree, v: Tree) -> Tree:
        def gradient(x: Tree) -> Tree:
            return Staged(constants, silent)(leading, x)[1]

        if has_forward_mode(function):  # which is the cheaper
            return jax.jvp(gradient, (x,), (v,))[1]
        return optax.tree.conj(jax.vjp(lambda x: optax.tree.conj(gradient(x)), x)[1](v)[0])

    x = structure.unflatten(arguments[split:])
    try:
        staged = stage(product, list(constants), arguments[:split], x, x)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        staged = None
    is_reliable = staged is not None and _UNRELIABLE.isdisjoint(names)
    return Curvature(staged, is_reliable, not _SATURATING.isdisjoint(names))


def has_forward_mode(function: Staged) -> bool:
    return not function.has_operation("custom_vjp_call")


def columns_at_once(n: int, *functions: Staged) -> int:
    """Of a matrix of their derivatives. Their work bounds the memory that they need too."""
    return int(min(max(_WORK_AT_ONCE / (n + sum(map(work, functions))), 1), n))


def _silenced(program: Keyed) -> Keyed:
    """Without its printing and logging, since a product is no evaluation for a user to see."""
    jaxpr = program.value.jaxpr
    kept = [eqn for eqn in jaxpr.eqns if eqn.outvars]
    return Keyed(program.value._replace(jaxpr=jaxpr.replace(eqns=kept)))
