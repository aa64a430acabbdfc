"""Reading a traced program in the same way on every release of JAX."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
from jax.extend import core

# A jaxpr with its constants. From JAX 0.12 that is another name for `Jaxpr`.
Closed: TypeAlias = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]

# From JAX 0.12, `custom_root` and its derivative are operations that hold new Python functions in
# every trace. Such an operation tells what it computes only when it is expanded.
_HOLDING_FUNCTIONS = ("CustomRoot", "_RootLinearMap")


def opened(traced: Any) -> tuple[core.Jaxpr, Sequence[Any]]:
    """The equations of a trace, and its constants. Older JAX keeps the two in separate objects."""
    if isinstance(traced, core.Jaxpr):
        return traced, getattr(traced, "consts", ())
    return traced.jaxpr, traced.consts


def operations(jaxpr: core.Jaxpr) -> set[str]:
    """The names of all its primitives, at any depth."""
    own = {eqn.primitive.name for eqn in jaxpr.eqns}
    return own.union(*map(operations, core.subjaxprs(jaxpr)))


def holding_functions(eqn: core.JaxprEqn) -> Any:
    """The equation's operation, if it is one that holds Python functions, and otherwise `None`."""
    return next((p for p in eqn.params.values() if type(p).__name__ in _HOLDING_FUNCTIONS), None)


def expansion(eqn: core.JaxprEqn) -> Any:
    """The trace of an operation that holds Python functions, and `None` for any other."""
    if (operation := holding_functions(eqn)) is None:
        return None
    with eqn.ctx.manager:
        return jax.make_jaxpr(lambda *args: operation.expand(*args))(*operation.in_avals)


def bind(eqn: core.JaxprEqn, operands: Sequence[Any], **changes: Any) -> Sequence[Any]:
    """The results of the equation for these operands, with `changes` to its parameters."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changes))
    return results if eqn.primitive.multiple_results else [results]
