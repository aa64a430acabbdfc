"""From the arguments of a call to the `Problem` that the loop solves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import as_scalar, check_count, check_max_step, check_number, in_dtype, is_traced
from jaxcg._control import vary, varying_axes
from jaxcg._matmul import full_precision_by_default
from jaxcg._precision import epsilon
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.staging import Staged, call_compiled
from jaxcg.constrained.lagrangian import Dual
from jaxcg.frontends import constrained, inverse_hessian
from jaxcg.frontends.inputs import names
from jaxcg.frontends.inputs.bounds import bounded_leaves, materialised, read_bounds
from jaxcg.frontends.inputs.constraints import read_constraints, stage_constraints
from jaxcg.frontends.inputs.l1 import PenalisedMonitor, Penalty, check_l1, penalised_leaves, read_l1
from jaxcg.frontends.inputs.manifold import Manifolds, check_manifold
from jaxcg.frontends.inputs.objective import UserObjective
from jaxcg.frontends.inputs.preconditioner import read_preconditioner, read_preconditioner_at
from jaxcg.frontends.inputs.variables import Variables, read_start
from jaxcg.frontends.watching.monitor import Monitor
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch
from jaxcg.objective.staged import Objective
from jaxcg.objective.work import work
from jaxcg.rules.products import Rule
from jaxcg.rules.restart import Restart
from jaxcg.solver import auto, history
from jaxcg.solver.limits import Limits
from jaxcg.solver.loop import Problem
from jaxcg.solver.method import Method, Policy
from jaxcg.solver.result import Result
from jaxcg.solver.termination import DefaultTest, GradientTest, SmallSteps, Termination
from jaxcg.spaces import Flat

_ITERATIONS_PER_VARIABLE, _FEWEST_ITERATIONS, _MOST_ITERATIONS = 20, 10_000, 1_000_000  # by default
_LARGEST_COUNT = 2**31 - 2


@dataclasses.dataclass
class Options:
    """The arguments that `minimize` documents, checked in one place. They are those of `Solver`."""

    fun: Callable[..., Any]
    _: dataclasses.KW_ONLY
    beta: str | Rule = "auto"
    line_search: str | LineSearch = "strong_wolfe"
    restart: Restart | None = None
    gtol: float | Array | None = None
    norm: float = np.inf
    ftol: float | Array | None = None
    xtol: float | Array | None = None
    max_step: float | Array | None = None
    maxiter: int | Array | None = None
    maxfev: int | Array | None = None
    has_aux: bool = False
    jac: Callable[..., Tree] | bool | None = None
    memory: auto.Memory = None
    preconditioner: Any = None
    preconditioner_at: Callable[[Tree], Any] | None = None
    bounds: Any = None
    fixed: Any = None
    manifold: Any = None
    l1: Any = None
    constraints: Any = ()
    history: bool = False
    hess_inv: bool = False
    callback: Callable[[Result], Any] | None = None
    progress: bool = False
    approximate_derivatives: bool = False

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        return cls(**{field.name: arguments[field.name] for field in dataclasses.fields(cls)})

    def __post_init__(self) -> None:
        self.bounds = materialised(self.bounds)
        self.constraints = read_constraints(self.constraints)
        UserObjective(self.fun, self.jac, self.has_aux)
        auto.check_choices(self.beta, self.restart, self.memory)
        find_search(self.line_search)
        for name, tolerance in {"gtol": self.gtol, "ftol": self.ftol, "xtol": self.xtol}.items():
            if tolerance is not None:
                check_number(name, tolerance, lambda v: v >= 0, "a non-negative number or None")
        check_max_step(self.max_step)
        check_number("norm", self.norm, lambda v: v >= 1, "at least 1, such as 2 or jnp.inf")
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)
        if self.maxfev is not None:
            check_count("maxfev", self.maxfev, 1)
        functions = {"callback": self.callback, "preconditioner_at": self.preconditioner_at}
        for name, function in functions.items():
            if not (function is None or callable(function)):
                raise TypeError(f"{name} must be a function or None; got {function!r}.")
        if self.preconditioner is not None and self.preconditioner_at is not None:
            raise ValueError("Give preconditioner or preconditioner_at, not both.")
        check_manifold(self.manifold)
        check_l1(self.l1)
        if self.hess_inv and self.manifold is not None:
            raise ValueError(
                "hess_inv=True cannot be combined with manifold. Write it as constraints, or "
                "differentiate the solution instead."
            )
        if self.history and self.maxiter is not None:
            _check_history_fits(self.maxiter)

    def from_start(self, x0: Tree, args: Any) -> tuple[Variables, Problem, list[Array]]:
        variables, x = read_start(x0)
        args = args if isinstance(args, tuple) else (args,)
        problem, x = self.problem(variables, x, args)
        if manifolds := Manifolds.of_variables(self.manifold, variables):
            manifolds.check_start(problem.method.space, x)
        return variables, problem, x

    @full_precision_by_default()
    def problem(
        self, variables: Variables, x: list[Array], args: tuple[Any, ...], stored: int | None = None
    ) -> tuple[Problem, list[Array]]:
        """The problem, and `x` as the loop needs it. `stored` is as in `choose_directions`."""
        if self.hess_inv:
            inverse_hessian.check_variables(x)
        user = UserObjective(self.fun, self.jac, self.has_aux, read_l1(self.l1, variables))
        full, x = user.stage_all(variables, x, args)
        method = self._method(variables, x, full, user.penalty, stored)
        objective = Objective.for_search(
            method.policy.line_search, full, lambda: user.stage_value(variables, x, args)
        )
        problem = Problem(objective, method)
        if not self.constraints:
            return problem, x
        constraints = stage_constraints(self.constraints, variables, x, method)
        axes = varying_axes((constraints.fun.output, constraints.lower, constraints.upper))
        if axes - varying_axes(x):  # inside shard_map, they give each device a problem of its own
            return self.problem(variables, vary(x, axes), args, stored)
        keeps_feasible = any(np.any(constraint.is_kept) for constraint in self.constraints)
        return constrained.posed(problem, constraints, x, self.wants_descent, keeps_feasible), x

    @property
    def wants_descent(self) -> bool:
        """Whether any option is one that only the line-search descent has."""
        own = self.restart, self.preconditioner, self.preconditioner_at
        is_plain = self.memory in (None, "auto") and self.line_search == "strong_wolfe"
        return not (auto.is_auto(self.beta) and is_plain and all(given is None for given in own))

    def monitor(self, variables: Variables) -> Monitor | None:
        if self.callback is None and not self.progress:
            return None
        monitor = Monitor.of(variables, self.callback, bool(self.progress))
        penalty = read_l1(self.l1, variables)
        return monitor if penalty is None else PenalisedMonitor(**vars(monitor), penalty=penalty)

    def presented(
        self, problem: Problem, variables: Variables, solution: Result | tuple[Result, Dual]
    ) -> Result:
        """The loop's result as the user gets it."""
        result, dual = (solution, None) if isinstance(solution, Result) else solution
        result = self.with_errors(problem, variables, result, dual)
        if box := problem.method.space.box:
            unpack = functools.partial(_unpacked, variables, result.x)
            result = dataclasses.replace(result, _bounds=(unpack(box.lower), unpack(box.upper)))
        if penalty := read_l1(self.l1, variables):
            jac = call_compiled(Penalty.taken_from_gradient, penalty, result.x, result.jac)
            result = dataclasses.replace(result, jac=jac)
        return variables.restore(result)

    def with_errors(
        self, problem: Problem, variables: Variables, result: Result, dual: Dual | None
    ) -> Result:
        if not self.hess_inv:
            return result
        inverse = inverse_hessian.exact(problem, result, dual, self.approximate_derivatives)
        return inverse_hessian.attach(variables, result, inverse, None)

    def _method(
        self,
        variables: Variables,
        x: list[Array],
        objective: Staged,
        penalty: Penalty | None,
        stored: int | None,
    ) -> Method:
        types = objective.output[:2]  # of the value and gradient
        n = vectors.size(x)
        dtype = vectors.scalar_dtype(types)
        precision = vectors.coarsest_dtype(types)
        bounds = names.as_sides(self.bounds, variables)
        fixed = names.read_fixed(self.fixed, variables)
        space = Flat() if bounds is None else read_bounds(bounds, variables, x)
        space = space if fixed is None else names.pinned(space, fixed, variables, x)
        space = space if penalty is None else penalty.space(rest=space)
        bounded = not isinstance(space, Flat)
        preconditioner = self._preconditioner(variables, x)
        if manifolds := Manifolds.of_variables(self.manifold, variables):
            if bounds is not None:
                manifolds.refuse("bounds", bounded_leaves(bounds, variables, x))
            manifolds.refuse("fixed", names.fixed_leaves(fixed, variables))
            manifolds.refuse("l1", penalised_leaves(self.l1, variables))
            space = manifolds.space(x, rest=space)
            if preconditioner is None and self.memory != "dense":
                preconditioner = manifolds.metric(x)
        directions = auto.choose_directions(
            self.beta,
            self.restart,
            self.memory,
            x,
            dtype,
            preconditioner,
            bounded=bounded,
            work=work(objective),
            constrained=bool(self.constraints),
            stored=stored,
        )
        search = auto.choose_search(self.line_search, self.beta, directions.metric.is_quasi_newton)
        maxiter = self.maxiter
        if maxiter is None:
            maxiter = min(max(_ITERATIONS_PER_VARIABLE * n, _FEWEST_ITERATIONS), _MOST_ITERATIONS)
        policy = Policy(
            line_search=in_dtype(search, dtype),
            interpolation=auto.choose_interpolation(
                search, directions, self.restart, space, epsilon(precision)
            ),
            termination=self._termination(dtype, precision, n, work(objective)),
            limits=Limits(
                as_count(maxiter),
                None if self.maxfev is None else as_count(self.maxfev),
                _optional(self.max_step, dtype),
            ),
            n=as_scalar(n, dtype),
            precision=precision,
        )
        history_length = int(maxiter) + 1 if self.history else 0
        return Method(space, directions, policy, float(self.norm), history_length)

    def _preconditioner(self, variables: Variables, x: list[Array]) -> Operator | None:
        if self.preconditioner_at is not None:
            return read_preconditioner_at(self.preconditioner_at, variables, x)
        given = self.preconditioner
        return None if given is None else read_preconditioner(given, variables, x)

    def _termination(
        self, dtype: np.dtype, precision: np.dtype, n: int, cost: float
    ) -> Termination:
        small_steps = SmallSteps(_optional(self.ftol, dtype), _optional(self.xtol, dtype))
        if self.gtol is None:
            return DefaultTest(
                small_steps=small_steps,
                precision=precision,
                products=as_count(auto.products_afforded(n, cost)),
            )
        return GradientTest(
            small_steps=small_steps,
            precision=precision,
            gtol=as_scalar(self.gtol, dtype),
            takes_newton_steps=auto.is_auto(self.beta),
        )


def _unpacked(variables: Variables, x: list[Array], side: list[Array]) -> Tree:
    """One side of the bounds, shaped like `x0` where it is not one number for a whole leaf."""
    groups = zip(variables.groups, x, side, strict=True)
    whole = [jnp.broadcast_to(a, like.shape) if len(group) > 1 else a for group, like, a in groups]
    return variables.unpack(whole, with_fixed=False)


def _optional(value: float | Array | None, dtype: np.dtype) -> Array | None:
    return None if value is None else as_scalar(value, dtype)


def _check_history_fits(maxiter: int | Array) -> None:
    if is_traced(maxiter):
        raise TypeError("history=True sizes its arrays by maxiter, so maxiter must be static.")
    if maxiter > history.MOST_ITERATIONS:
        raise ValueError(
            f"history=True holds at most {history.MOST_ITERATIONS:,} iterations, but maxiter is "
            f"{maxiter}. Lower maxiter, or record from a callback."
        )


def as_count(value: Any) -> Array:
    return as_scalar(value if is_traced(value) else min(float(value), _LARGEST_COUNT), np.int32)
