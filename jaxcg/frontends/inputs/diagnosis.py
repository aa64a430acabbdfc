"""Errors from tracing a user's function, restated with their cause and remedy."""

import contextlib
import re
import traceback
from collections.abc import Iterator

import jax

_NEEDS_NUMBERS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
_SPARSE_TYPE = re.compile(r"['.](bsr|coo|csc|csr|dia|dok|lil)_(array|matrix)'")
_WITHOUT_JAX = (
    " Or leave fun as it is, and call scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
)


@contextlib.contextmanager
def explaining(name: str) -> Iterator[None]:
    """Explain the usual faults of the function that the user passed as `name`."""
    otherwise = _WITHOUT_JAX if name == "fun" else ""
    try:
        yield
    except Exception as error:
        if _comes_from_scipy_sparse(error):
            raise TypeError(
                f"{name} computes with a SciPy sparse matrix, which JAX cannot trace. Convert it "
                f"first, with jax.experimental.sparse.BCOO.from_scipy_sparse(A).{otherwise}"
            ) from error
        if isinstance(error, _NEEDS_NUMBERS):
            raise TypeError(
                f"{name} needs the numbers in x, but JAX traces it without them. Use jax.numpy in "
                f"place of NumPy, math or float(), and jnp.where in place of `if`.{otherwise}"
            ) from error
        if str(error).startswith("Reverse-mode differentiation does not work"):
            raise ValueError(
                f"{name} has only forward derivatives, because of a while_loop or a fori_loop with "
                "traced bounds. Pass jac=jax.jacfwd(fun), or with has_aux=True, "
                "jac=jax.jacfwd(lambda *a: fun(*a)[0])."
            ) from error
        raise


def _comes_from_scipy_sparse(error: BaseException) -> bool:
    """Whether SciPy's sparse code refused a tracer, or other code refused a sparse matrix."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    modules = (frame.f_globals.get("__name__", "") for frame in frames)
    inside = any(module.startswith("scipy.sparse.") for module in modules)
    return inside or bool(_SPARSE_TYPE.search(f"{error} {error.__cause__}"))
