"""`profile_interval`."""

import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._checks import check_number, is_traced
from jaxcg._vectors import Tree
from jaxcg._xla.products import matmul
from jaxcg.frontends.api import minimize
from jaxcg.frontends.fits.least_squares import least_squares
from jaxcg.frontends.fits.residuals import read_residuals
from jaxcg.frontends.inputs.constraints import Constraint, read_constraints
from jaxcg.solver.parameters import flattened
from jaxcg.solver.result import Result
from jaxcg.solver.status import Status

_INSIDE = 0.5  # of the way to the end that the covariance predicts, where a solve starts
_SAME = 0.01  # of the rise: a fit that ends this much lower or higher is another fit
_LEVEL = 1e-3  # of its change so far, below which a function has levelled off as `x` runs away
_MOST_ITERATIONS = 1000


def profile_interval(
    f: Callable[..., Any],
    res: Result,
    function: Callable[[Tree], Array],
    args: Any = (),
    rise: float | Array = 0.5,
    **options: Any,
) -> tuple[Array, Array]:
    """The range of `function` over which the profile of `f` stays within `rise` of its minimum.

    For a negative log-likelihood, a rise of 0.5 gives the 68% interval of MINOS, and 1.92 the 95%
    one. Works under `jit` and `vmap`.

    Args:
        f: The function that was minimised, or after `least_squares` the residuals.
        res: The result of that fit. Its bounds, fixed parameters and loss carry over.
        function: Of the parameters, smooth and scalar, such as `lambda p: p["mass"]`.
        args: Further arguments for `f`.
        rise: After `least_squares` it is scaled as `cov` is.
        **options: Those of `minimize`. Any `constraints` or `has_aux` must be given again.

    Returns:
        The two ends. One is the bound if the profile reaches one, infinite if the profile never
        rises enough, and NaN if a solve failed.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> cost = lambda rate: rate - 3 * jnp.log(rate)
        >>> ends = jaxcg.profile_interval(cost, jaxcg.minimize(cost, 1.0), lambda rate: rate)
        >>> print("%.2f %.2f" % ends)
        1.58 5.08
    """
    _check(res, function, rise, options)
    args = args if isinstance(args, tuple) else (args,)
    if res._bounds is not None and not options.keys() & {"bounds", "fixed"}:
        options["bounds"] = types.SimpleNamespace(lb=res._bounds[0], ub=res._bounds[1])
    options = {"maxiter": _MOST_ITERATIONS} | options
    options["constraints"] = read_constraints(options.get("constraints"))

    # Fitting again gives the covariance, and shows whether `f` and the options are those of `res`.
    fit, options["hess_inv"] = res._fit, True
    if fit is None:
        best = minimize(f, res.x, args, **options)
    else:
        own: dict[str, Any] = {
            "loss": fit.loss.name,
            "f_scale": fit.loss.scale,
            "absolute_sigma": True,
        }
        own = {name: options.pop(name, value) for name, value in own.items()}
        best = least_squares(f, res.x, args, **own, **options)
    scale = jnp.asarray(1 if fit is None else fit.variance).astype(res.fun.dtype)
    rise = jnp.asarray(rise).astype(scale.dtype) * scale
    is_same = ~(jnp.abs(best.fun - res.fun) > _SAME * rise)
    if not is_traced(is_same, res.success) and res.success and not is_same:
        raise ValueError(
            f"With this f, args and options the least value is {best.fun:.8g}, but res has "
            f"{res.fun:.8g}. Pass those of the fit."
        )

    has_aux = options.pop("has_aux", False)
    del options["hess_inv"]

    def rising(x: Tree, *args: Any) -> Array:
        output = f(x, *args)[0] if has_aux else f(x, *args)
        return jnp.reshape(output, ()) if fit is None else fit.loss.cost(read_residuals(output))

    limit = Constraint("f", rising, -np.inf, best.fun + rise, args)
    options["constraints"] += (limit,)
    flat, rebuilt = flattened(res.x, res.jac)

    def value(flat: Array) -> Array:
        return jnp.reshape(function(rebuilt(flat)), ())

    centre, slopes = jax.value_and_grad(value)(flat)
    assert best.hess_inv is not None
    toward = matmul(best.hess_inv, slopes)
    width = jnp.sqrt(2 * rise.astype(flat.dtype) * jnp.sum(toward * slopes))
    toward *= _INSIDE * width / jnp.sum(toward * slopes)
    toward = lax.stop_gradient(jnp.where(jnp.isfinite(toward).all(), toward, 0))
    horizon = (
        jnp.where(jnp.isfinite(width), width, jnp.abs(centre) + 1) / vectors.epsilon(flat) ** 0.5
    )

    def end(sign: Array) -> Array:
        def lowest(x: Tree, sign: Array) -> Array:
            found = jnp.reshape(function(x), ())
            return -sign.astype(found.dtype) * found

        # Where the quadratic model is poor, its step may leave the region, or the domain of `f`.
        starts = (
            flat[None] + (sign * 8.0 ** -np.arange(4, dtype=flat.dtype))[:, None] * toward[None]
        )
        is_inside = jnp.stack([rising(rebuilt(x), *args) for x in starts]) < limit.upper
        start = jnp.where(is_inside.any(), starts[jnp.argmax(is_inside)], flat)
        found = minimize(lowest, rebuilt(lax.stop_gradient(start)), (sign,), **options)
        reached = -sign.astype(centre.dtype) * found.fun
        assert found.violation is not None
        growth = jnp.abs(
            jnp.sum(flattened(found.x, found.jac)[0] * flattened(found.jac, found.jac)[0])
        )
        far = jnp.where(growth > _LEVEL * jnp.abs(reached - centre), sign * jnp.inf, reached)
        # Far out, rounding may end the solve before it has been found unbounded.
        has_run_off = (jnp.abs(reached - centre) > horizon) & (found.violation <= rise)
        has_run_off |= found.status == int(Status.UNBOUNDED)
        other = jnp.where(has_run_off, far.astype(centre.dtype), jnp.nan)
        return jnp.where(
            res.success & best.success & is_same, jnp.where(found.success, reached, other), jnp.nan
        )

    signs = jnp.array([-1, 1], flat.dtype)
    # Eager calls share their compiled parts, and traced ones a loop.
    low, high = lax.map(end, signs) if is_traced(flat, signs, rise) else map(end, signs)
    return low, high


def _check(res: Any, function: Any, rise: Any, options: dict[str, Any]) -> None:
    if not isinstance(res, Result):
        raise TypeError(f"res must be the Result of a fit; got a {type(res).__name__}.")
    if res.status.ndim:
        raise ValueError("res holds a batch of fits. Call profile_interval under jax.vmap.")
    if not callable(function):
        raise TypeError(f'function must be one such as lambda p: p["mass"]; got {function!r}.')
    flat, rebuilt = flattened(res.x, res.jac)
    output = jax.eval_shape(lambda flat: function(rebuilt(flat)), flat)
    if getattr(output, "size", 0) != 1 or not jnp.issubdtype(output.dtype, jnp.floating):
        raise TypeError(f"function must return one real number; got {output}.")
    check_number("rise", rise, lambda v: 0 < v < np.inf, "a positive number")
    if res.multipliers is not None and not options.get("constraints"):
        raise ValueError("res was fitted under constraints. Pass them again, as constraints=.")
    if refused := [name for name in ("l1", "manifold") if options.get(name) is not None]:
        raise ValueError(
            f"profile_interval takes no {refused[0]}=. Write it in f or as constraints."
        )
