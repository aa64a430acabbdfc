"""`minimize` and `Solver`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._checks import check_count
from jaxcg._vectors import Tree
from jaxcg.checkpoint.layout import State
from jaxcg.drivers import constrained, programs
from jaxcg.drivers.inputs.scipy_keywords import refusing_scipy_keywords
from jaxcg.drivers.inputs.variables import Variables, read_start
from jaxcg.drivers.options import Options, as_count
from jaxcg.drivers.stored import from_stored, to_stored
from jaxcg.line_search.base import LineSearch
from jaxcg.rules.products import Rule
from jaxcg.rules.restart import Restart
from jaxcg.solver.auto import Memory
from jaxcg.solver.loop import Problem
from jaxcg.solver.result import Result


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
            it means that a Newton step would gain no more than the noise in `fun`.
        norm: The order of that norm.
        ftol: Also stop, with success, when an iteration gains under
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
            `scipy.optimize.Bounds`; or SciPy's `(min, max)` per variable.
        manifold: One of `jaxcg.manifolds` for every leaf of `x0` to stay on, or a pytree prefix
            of `x0` with `None` for the free leaves.
        l1: Weights for a penalty `Σ l1 * |x|`, which is added to `fun` and gives exact zeros: a
            number, an array or a pytree prefix of `x0`, with `None` or 0 for no penalty.
        constraints: One or several, as in SciPy: `{"type": "eq", "fun": c}` for `c(x) = 0`,
            `{"type": "ineq", "fun": c}` for `c(x) ≥ 0`, `NonlinearConstraint` or
            `LinearConstraint`.
        history: Whether to record a `History`.
        hess_inv: Whether to give `hess_inv` and `stderr`, from the true Hessian at the solution.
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
    if options.constraints:
        return constrained.solve(options, x0, args)
    variables, problem, x = options.from_start(x0, args, checkpointed=False)
    monitor, approximate = options.monitor(variables), options.approximate_derivatives
    result = programs.solve(programs.from_start, problem, monitor, x, approximate)
    return options.presented(problem, variables, result)


class Solver:
    """The machine behind `minimize`, to step by hand. It takes its options but `constraints`.

    Its state holds only arrays, so it passes through `jit` and `vmap` and can be checkpointed. Pass
    `args` to every call. If they have changed, `run` starts a new solve from the state's `x`.

    By default it chooses its memory by size alone, so that a checkpoint's layout does not depend on
    `fun`. With `memory="auto"` it chooses as `minimize` does.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> solver = jaxcg.Solver(lambda x, c: jnp.sum(jnp.cosh(x - c)), beta="hfg")
        >>> state = solver.step(solver.init(jnp.zeros(2), 1.0), 1.0)
        >>> print(state.nit, solver.run(state, 1.0).success)
        1 True
    """

    @refusing_scipy_keywords
    def __init__(
        self,
        fun: Callable[..., Any],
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
        manifold: Any = None,
        l1: Any = None,
        constraints: Any = (),
        history: bool = False,
        hess_inv: bool = False,
        callback: Callable[[Result], Any] | None = None,
        progress: bool = False,
        approximate_derivatives: bool = False,
    ) -> None:
        self._options = Options.among(locals())
        if self._options.constraints:
            raise ValueError(
                "Solver cannot take constraints, since its state has no place for multipliers. Use "
                "minimize, and watch it with a callback."
            )

    def init(self, x0: Tree, *args: Any) -> State:
        """The state at `x0`, with the value and gradient there."""
        variables, problem, x = self._options.from_start(x0, args)
        return to_stored(variables, programs.init(problem, x))

    def step(self, state: State, *args: Any, iterations: int | Array = 1) -> State:
        """The state after this many more iterations, or at the end if that comes first."""
        check_count("iterations", iterations, 0)
        variables, problem, state = self._inside(state, args)
        monitor = self._options.monitor(variables)
        return to_stored(variables, programs.step(problem, monitor, state, as_count(iterations)))

    def run(self, state: State, *args: Any) -> Result:
        """Go on from `state` to the end."""
        variables, problem, state = self._inside(state, args)
        monitor, approximate = (
            self._options.monitor(variables),
            self._options.approximate_derivatives,
        )
        result = programs.solve(programs.from_state, problem, monitor, state, approximate)
        return self._options.presented(problem, variables, result)

    def _inside(self, state: State, args: tuple[Any, ...]) -> tuple[Variables, Problem, State]:
        if not isinstance(state, State):
            raise TypeError(
                f"state must come from Solver.init or Solver.step; got a {type(state).__name__}. "
                "Restore a checkpoint with solver.init(x0, *args) as its target."
            )
        variables, x = read_start(state.x)
        problem, x = self._options.problem(variables, x, args)
        return variables, problem, from_stored(variables, problem, state, x)
