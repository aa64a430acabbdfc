"""`least_squares`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import as_scalar, check_number, in_dtype, is_traced, known_name
from jaxcg._matmul import full_precision_by_default
from jaxcg._vectors import Tree
from jaxcg._xla.products import matmul
from jaxcg._xla.staging import Staged, call_compiled
from jaxcg.constrained.lagrangian import Dual
from jaxcg.frontends import inverse_hessian, programs
from jaxcg.frontends.fits import residuals as models
from jaxcg.frontends.fits.residuals import LOSSES, Loss, read_residuals
from jaxcg.frontends.inputs.args import for_one_call, stage_with
from jaxcg.frontends.inputs.diagnosis import explaining
from jaxcg.frontends.inputs.scipy_keywords import refusing_scipy_keywords
from jaxcg.frontends.inputs.variables import Variables, is_known
from jaxcg.frontends.options import Options
from jaxcg.line_search.wolfe import Backtracking
from jaxcg.objective.autodiff import has_forward_mode
from jaxcg.sensitivity import gauss_newton
from jaxcg.sensitivity.pushforward import is_forward_only
from jaxcg.solver.direction import Directions
from jaxcg.solver.interpolation import Interpolation
from jaxcg.solver.loop import Problem
from jaxcg.solver.result import Fit, Result, WithResiduals
from jaxcg.solver.status import Status, is_solved
from jaxcg.solver.termination import DefaultTest

_TAKEN = (
    *("bounds", "fixed", "constraints", "hess_inv", "has_aux", "gtol", "norm", "ftol", "xtol"),
    *("max_step", "maxiter", "maxfev", "history", "callback", "progress"),
    "approximate_derivatives",
)


@refusing_scipy_keywords
def least_squares(
    residuals: Callable[..., Tree],
    x0: Tree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: float | Array = 1.0,
    absolute_sigma: bool = False,
    **options: Any,
) -> Result:
    r"""Fit a model: minimise $\frac12 \sum_i \rho(r_i^2)$ by the Levenberg–Marquardt method.

    Works under `jit`, `vmap` and `grad`, and ends in the same verdict as `minimize`.

    Args:
        residuals: `residuals(x, *args)`, written in JAX, giving an array or a pytree, real or
            complex. Divide each by its standard deviation, if those differ.
        x0: The start, as for `minimize`.
        args: Further arguments for `residuals`.
        loss: `"linear"`, or a robust one: `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`.
        f_scale: The size of a residual from which on a robust loss takes it for an outlier.
        absolute_sigma: Whether the residuals are known to have unit variance. Otherwise `cov` is
            scaled by the variance that they show, as in SciPy's `curve_fit`.
        **options: Those of `minimize`, but for its choice of method, `jac`, `manifold` and `l1`.
            `hess_inv=True` gives `cov` and `stderr`.

    Returns:
        A `Result`, whose `fun` is half the sum of the losses, with the `residuals` at `x`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([8.0, 4.0, 2.0])
        >>> res = jaxcg.least_squares(lambda p: p[0] * p[1] ** t - y, [1.0, 1.0])
        >>> print(res.success, res.x.round(3))
        True [8.  0.5]
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function residuals(x, *args); got {residuals!r}.")
    if unknown := [name for name in options if name not in _TAKEN]:
        raise TypeError(
            f"least_squares takes no {unknown[0]}=. Its options are loss, f_scale, absolute_sigma, "
            f"{', '.join(_TAKEN)}. For any other, pass the sum of squares to minimize."
        )
    check_number("f_scale", f_scale, lambda v: 0 < v < np.inf, "a positive number")
    own = Loss(as_scalar(f_scale, jnp.result_type(float)), known_name("loss", loss, LOSSES))
    fit = _Fitting(residuals, own, bool(absolute_sigma), options)
    variables, problem, x = fit.from_start(x0, args)
    monitor, approximate = fit.monitor(variables), fit.approximate_derivatives
    solution = programs.solve(programs.from_start, problem, monitor, x, approximate)
    result = fit.presented(problem, variables, solution)
    _check_data(result, fit.staged)
    return result


class _Fitting(Options):
    """The options of `minimize` for the cost, with the method and the covariance of a fit."""

    def __init__(
        self, residuals: Callable[..., Tree], loss: Loss, is_absolute: bool, options: dict[str, Any]
    ) -> None:
        self._residuals, self._loss, self._is_absolute = residuals, loss, is_absolute
        self._has_own_aux = bool(options.get("has_aux"))
        options["has_aux"] = True
        super().__init__(self._cost, **options)

    def _cost(self, x: Tree, *args: Any) -> tuple[Array, WithResiduals]:
        output = self._residuals(x, *args)
        if self._has_own_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With has_aux=True, residuals must return (residuals, aux).")
        residuals, aux = output if self._has_own_aux else (output, None)
        residuals = read_residuals(residuals)
        return self._loss.cost(residuals), WithResiduals(residuals, aux)

    @full_precision_by_default()
    def problem(
        self, variables: Variables, x: list[Array], args: tuple[Any, ...], stored: int | None = None
    ) -> tuple[Problem, list[Array]]:
        def residuals(x: list[Array], args: tuple[Any, ...]) -> Tree:
            return self._cost(variables.unpack(x), *for_one_call(args))[1].residuals

        with explaining("residuals"):
            self.staged = stage_with(args, x, residuals)
        if self.staged.has_operation("while") and is_forward_only(self.staged.__call__, x):
            self.jac = jax.jacfwd(lambda *args: self._cost(*args)[0])
        problem, x = super().problem(variables, x, args, stored)
        metric = None if self.constraints else models.metric_for(self.staged, self._loss, x)
        if metric is None:
            return problem, x
        method, policy = problem.method, problem.method.policy
        test = policy.termination
        policy = dataclasses.replace(
            policy,
            line_search=in_dtype(Backtracking(), method.dtype),
            interpolation=Interpolation(),
            termination=dataclasses.replace(test, is_newton=True)
            if isinstance(test, DefaultTest)
            else test,
        )
        directions = Directions(None, method.directions.restart, metric)
        method = dataclasses.replace(method, directions=directions, policy=policy)
        return dataclasses.replace(problem, method=method), x

    def with_errors(
        self, problem: Problem, variables: Variables, result: Result, dual: Dual | None
    ) -> Result:
        box = problem.method.space.box
        variance = call_compiled(
            _variance, box, result, getattr(problem, "constraints", None), dual
        )
        variance = jnp.ones_like(variance) if self._is_absolute else variance
        result = dataclasses.replace(result, _fit=Fit(self._loss, variance))
        if not self.hess_inv:
            return result
        if dual is not None:
            inverse = inverse_hessian.exact(problem, result, dual, self.approximate_derivatives)
        else:
            inverse = self._gauss_newton(problem, result)
        return inverse_hessian.attach(variables, result, inverse, variance)

    @full_precision_by_default()
    def _gauss_newton(self, problem: Problem, result: Result) -> Array:
        x, model = result.x, (self.staged, self._loss)
        if has_forward_mode(self.staged):
            model = models.gauss_newton_product(*model, x, True)
        else:
            model = jax.tree_util.Partial(_by_columns, models.jacobian(*model, x, True)[1])
        trusted = is_solved(result.status) | self.approximate_derivatives
        return call_compiled(_inverted, model, problem.method.space, x, result.jac, trusted)


def _by_columns(columns: Array, x: Tree, v: Tree) -> Tree:
    flat = vectors.to_real_vector(v, columns.dtype)
    return vectors.from_real_vector(matmul(columns, matmul(flat, columns)), x)


def _inverted(product: Any, space: Any, x: Tree, g: Tree, trusted: Array) -> Array:
    dtype = vectors.scalar_dtype(x)

    def times(v: Array) -> Array:
        return vectors.to_real_vector(product(x, vectors.from_real_vector(v, x)), dtype)

    free = space.project(x, g, jax.tree.map(jnp.ones_like, x))
    is_free = vectors.to_real_vector(free, dtype) != 0
    return jnp.where(
        trusted, gauss_newton.inverse(times, is_free, vectors.epsilon(x), dtype), jnp.nan
    )


def _variance(box: Any, result: Result, constraints: Any, dual: Dual | None) -> Array:
    """Of the residuals, by their degrees of freedom. It is infinite if they have none."""
    dtype, x = vectors.scalar_dtype(result.fun), result.x
    surplus = vectors.real_size(result.aux.residuals) - vectors.real_size(x)
    freedom = jnp.asarray(surplus).astype(dtype)
    if box is not None:
        is_fixed = jax.tree.map(
            lambda x, low, high: jnp.broadcast_to(low == high, x.shape), x, box.lower, box.upper
        )
        freedom += sum(jnp.sum(marks, dtype=dtype) for marks in is_fixed)
    if dual is not None:
        freedom += jnp.sum(constraints.lower == constraints.upper, dtype=dtype)
    return jnp.where(freedom > 0, 2 * result.fun.astype(dtype) / jnp.maximum(freedom, 1), jnp.inf)


def _check_data(result: Result, residuals: Staged) -> None:
    """A model may leave its domain, which is a failure. Data that are missing are an error."""
    if is_traced(result.status) or result.status != int(Status.NOT_FINITE):
        return
    for data in filter(is_known, residuals.constants):
        if jnp.issubdtype(data.dtype, jnp.inexact) and (count := int(np.isnan(data).sum())):
            index = [int(i) for i in np.argwhere(np.isnan(data))[0]]
            raise ValueError(
                f"The data hold NaN: {count} in an array of shape {np.shape(data)}, the first at "
                f"{index}. Drop those points before the fit."
            )
