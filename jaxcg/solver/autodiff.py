"""What an objective's program tells of its curvature."""

from collections.abc import Iterator
from typing import Any

import jax
import optax
from jax.extend import core

from jaxcg._vectors import Tree
from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.staging import Staged, holds_refs, stage

# Each has a slope that underflows, or cancels, to exactly zero at a finite point. Opaque code may.
_SATURATING = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "igamma", "igammac"}
_SATURATING |= {"pure_callback", "io_callback", "ffi_call", "pallas_call"}
# Each can make autodiff's second derivative false, or not finite where the gradient is.
_TREACHEROUS = {"stop_gradient", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_TREACHEROUS |= {"pow", "sqrt", "rsqrt", "cbrt", "abs", "asin", "acos", "acosh", "atan2"}
_TREACHEROUS |= {"eig", "eigh", "svd", "qr", "while", "custom_linear_solve"}


def hessian_product(function: Staged, x: Tree, *leading: Tree) -> Staged | None:
    """`*leading, x, v -> H v`, or `None` if JAX cannot differentiate the gradient.

    The gradient is the second output of `function(*leading, x)`, and points uphill.
    """
    if holds_refs(function):
        return None
    silent = _silenced(function)

    def forward(*args: Tree) -> Tree:
        *leading, x, v = args
        return jax.jvp(lambda x: silent(*leading, x)[1], (x,), (v,))[1]

    def reverse(*args: Tree) -> Tree:
        *leading, x, v = args
        _, pull = jax.vjp(lambda x: optax.tree.conj(silent(*leading, x)[1]), x)
        return optax.tree.conj(pull(v)[0])

    # Forward mode is the cheaper, but a custom_vjp has none.
    has_custom_vjp = "custom_vjp_call" in set(_primitives(function.program.value.jaxpr))
    try:
        return stage(reverse if has_custom_vjp else forward, *leading, x, x)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return None


def saturates(function: Staged) -> bool:
    """If not, a gradient of exactly zero is the true one."""
    return not _SATURATING.isdisjoint(_primitives(function.program.value.jaxpr))


def has_sure_products(function: Staged) -> bool:
    """Whether autodiff's products with the Hessian need no check against differences."""
    return _TREACHEROUS.isdisjoint(_primitives(function.program.value.jaxpr))


def _primitives(jaxpr: core.Jaxpr) -> Iterator[str]:
    yield from (eqn.primitive.name for eqn in jaxpr.eqns)
    for inner in core.subjaxprs(jaxpr):
        yield from _primitives(inner)


def _silenced(function: Staged) -> Staged:
    """Without its printing and logging, since a product is no evaluation for a user to see."""
    program = function.program.value
    kept: list[Any] = [eqn for eqn in program.jaxpr.eqns if eqn.outvars]
    return Staged(
        function.constants, Keyed(program._replace(jaxpr=program.jaxpr.replace(eqns=kept)))
    )
