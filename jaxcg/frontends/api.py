"""`minimize` and `Solver`."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import jax.numpy as jnp
from jax import Array

from jaxcg._checks import check_count
from jaxcg._vectors import Tree
from jaxcg.checkpoint.state import State
from jaxcg.frontends import programs
from jaxcg.frontends.inputs.scipy_keywords import refusing_scipy_keywords
from jaxcg.frontends.options import Options, as_count
from jaxcg.frontends.stored import from_stored, to_stored, upgraded
from jaxcg.line_search.base import LineSearch
from jaxcg.rules.products import Rule
from jaxcg.rules.restart import Restart
from jaxcg.solver.auto import Memory
from jaxcg.solver.result import Result

P = ParamSpec("P")


@refusing_scipy_keywords
def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    args: Any = (),
    *,
    beta: str | Rule = "auto",
    line_search: str | LineSearch = "strong_wolfe",
    restart: Restart | None = None,
    gtol: float | Array | None = None,
    norm: float = jnp.inf,
    ftol: float | Array | None = None,
    xtol: float | Array | None = None,
    max_step: float | Array | None = None,
    maxiter: int | Array | None = None,
    maxfev: int | Array | None = None,
    has_aux: bool = False,
    jac: Callable[..., Tree] | bool | None = None,
    memory: Memory = None,
    preconditioner: Any = None,
    preconditioner_at: Callable[[Tree], Any] | None = None,
    bounds: Any = None,
    fixed: Any = None,
    manifold: Any = None,
    l1: Any = None,
    constraints: Any = (),
    history: bool = False,
    hess_inv: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    approximate_derivatives: bool = False,
) -> Result:
    """Find a local minimum of a smooth function.

    A named `beta` runs that nonlinear conjugate-gradient rule. The default chooses by the size and
    cost of `fun`: a tuned CG where the gradient is cheap, and otherwise L-BFGS or BFGS.

    Works under `jit`, `vmap` and `grad`. A numerical failure never raises: check `success`.

    Args:
        fun: `fun(x, *args)`, written in JAX, giving a real scalar.
        x0: The start: a number, a list of numbers, an array or any pytree.
        args: Further arguments for `fun`. Anything but a tuple is taken as one argument.
        beta: A name in `RULES`, a function of `Products`, or `"auto"` for what measures best.
        line_search: `"strong_wolfe"`, `"wolfe"`, `"armijo"`, `"modified_armijo"` or `"exact"`, or
            options such as `StrongWolfe(c2=0.4)`.
        restart: A `Restart`, or `None` for the rule's own.
        gtol: If given, success means exactly that the gradient's norm is at most this. By default
            it means that a Newton step would lower `fun` by no more than its noise.
        norm: The order of that norm.
        ftol: Also stop, with success, when an iteration lowers `fun` by under
            `ftol * max(|f|, |f_before|, 1)`.
        xtol: Also stop, with success, when no variable moves by over `xtol * (1 + |x|)`.
        max_step: No trial moves any variable further than this from the iterate.
        maxiter: The iteration limit; by default 20 per variable, within 10,000 to 1,000,000.
        maxfev: A limit on evaluations of `fun`.
        has_aux: Whether `fun` returns `(value, aux)`.
        jac: `None` for autodiff; a function `jac(x, *args)`; or `True` if `fun` returns what
            `jax.value_and_grad` would.
        memory: How many quasi-Newton pairs precondition the rule. At most 1,000, or two per
            variable if that is more, are kept. `"dense"` is BFGS, for up to 32,768 variables.
            `None` and `"auto"` mean 0 for a named rule, and otherwise choose by what `fun` costs.
        preconditioner: A symmetric positive definite estimate of the inverse Hessian: a function
            that applies it to a vector shaped like `x0`, or its diagonal.
        preconditioner_at: In its place, a function that gives one for the iterate `x`.
        bounds: `(lower, upper)`, each `None`, a number, an array or a pytree prefix of `x0`; a
            `scipy.optimize.Bounds`; SciPy's `(min, max)` per variable; or a dict with `(min, max)`
            for the parameters that it names.
        fixed: The parameters that keep their values from `x0`: names, such as `["width", "w[2]"]`,
            or a pytree prefix of `x0` with booleans.
        manifold: One of `jaxcg.manifolds` for every leaf of `x0` to stay on, or a pytree prefix
            of `x0` with `None` for the free leaves.
        l1: Weights for a penalty `Σ l1 * |x|`, which is added to `fun` and gives exact zeros: a
            number, an array or a pytree prefix of `x0`, with `None` or 0 for no penalty.
        constraints: One or several, as in SciPy: `{"type": "eq", "fun": c}` for `c(x) = 0`,
            `{"type": "ineq", "fun": c}` for `c(x) ≥ 0`, `NonlinearConstraint` or
            `LinearConstraint`.
        history: Whether to record a `History`.
        hess_inv: Whether to give `hess_inv`, `cov` and `stderr`, from the Hessian at the solution.
            For at most 5,000 real variables.
        callback: Called on the host with a `Result` after each iteration. It stops the solve by
            returning `True` or raising `StopIteration`.
        progress: Whether to show a progress bar.
        approximate_derivatives: Whether a solve that has not converged is differentiated as if it
            had, rather than giving NaN.

    Returns:
        A `Result`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> res = jaxcg.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 1], beta="hfg")
        >>> print(res.success, res.x.round(3))
        True [3. 3.]
    """
    options = Options.among(locals())
    variables, problem, x = options.from_start(x0, args)
    monitor, approximate = options.monitor(variables), options.approximate_derivatives
    result = programs.solve(programs.from_start, problem, monitor, x, approximate)
    return options.presented(problem, variables, result)


def _with_signature_of(
    cls: Callable[P, Any],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, P], None]]:
    """For an `__init__` that passes its arguments on, so that `help` and type checkers see them."""
    return functools.wraps(vars(cls)["__init__"], assigned=())


class Solver:
    """The machine behind `minimize`, to step by hand. It takes the same options.

    Its state holds only arrays, so it passes through `jit` and `vmap` and can be checkpointed. Pass
    `args` to every call. If they have changed, `run` starts a new solve from the state's `x`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> solver = jaxcg.Solver(lambda x, c: jnp.sum(jnp.cosh(x - c)), beta="hfg")
        >>> state = solver.step(solver.init(jnp.zeros(2), 1.0), 1.0)
        >>> print(state.nit, solver.run(state, 1.0).success)
        1 True
    """

    @_with_signature_of(Options)
    @refusing_scipy_keywords
    def __init__(self, *args: Any, **options: Any) -> None:
        self._options = Options(*args, **options)

    def init(self, x0: Tree, *args: Any) -> State:
        """The state at `x0`, with the value and gradient there."""
        variables, problem, x = self._options.from_start(x0, args)
        return to_stored(variables, programs.init(problem, x))

    def step(self, state: State, *args: Any, iterations: int | Array = 1) -> State:
        """The state after this many more iterations, or at the end if that comes first."""
        check_count("iterations", iterations, 0)
        variables, problem, own = from_stored(self._options, state, args)
        monitor = self._options.monitor(variables)
        return to_stored(variables, programs.step(problem, monitor, own, as_count(iterations)))

    def run(self, state: State, *args: Any) -> Result:
        """Go on from `state` to the end."""
        variables, problem, own = from_stored(self._options, state, args)
        monitor = self._options.monitor(variables)
        approximate = self._options.approximate_derivatives
        result = programs.solve(programs.from_state, problem, monitor, own, approximate)
        return self._options.presented(problem, variables, result)

    def upgrade(self, stored: Any, x0: Tree, *args: Any) -> State:
        """The state in a checkpoint of any release: unpickled, or as orbax restores it with no
        target. `x0` gives the structure of its `x`, and the leaves there that are not arrays."""
        return upgraded(self._options, stored, x0, args)
