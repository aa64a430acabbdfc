"""jaxcg with its defaults beside SciPy's SLSQP, on Hock and Schittkowski's problems."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import cutest_problems, report
from jaxcg.problems import _sif2jax

FEASIBLE, AS_LOW, RAN_AWAY = 1e-6, 1e-5, -1e20


class Problem(NamedTuple):
    name: str
    fun: Callable[[Array], Array]
    x0: Array
    bounds: tuple[Array, Array] | None
    constraints: list[dict[str, Any]]


class Answer(NamedTuple):
    value: float
    violation: float
    repaired: float  # the value once the violation has been removed
    success: bool
    evaluations: int


def names() -> list[str]:
    """All with general constraints, less HS105, which is slow to evaluate."""
    places = _sif2jax.locations().items()
    found = [name for name, at in places if at.package == "_constrained_minimisation"]
    return [name for name in found if re.fullmatch(r"HS\d+", name) and name != "HS105"]


def load(name: str, jitter: float = 0.0, seed: int = 0) -> Problem:
    problem = _sif2jax.load(name)
    x0, bounds = cutest_problems.moved(jnp.asarray(problem.y0, float), jitter, seed), problem.bounds
    if bounds is not None:
        bounds = tuple(jnp.asarray(side, float) for side in bounds)
        x0 = jnp.clip(x0, *bounds)
    constraints = [
        {"type": kind, "fun": lambda x, k=k: ravel_pytree(problem.constraint(x)[k])[0]}
        for k, kind in enumerate(["eq", "ineq"])
        if jax.eval_shape(problem.constraint, x0)[k] is not None
    ]
    return Problem(name, lambda x: problem.objective(x, problem.args), x0, bounds, constraints)


def judged(problem: Problem, x: Any, success: Any, evaluations: Any) -> Answer:
    @jax.jit
    def broken(x: Array) -> Array:
        values = [(c["type"], c["fun"](x)) for c in problem.constraints]
        return jnp.concatenate([c if kind == "eq" else jnp.minimum(c, 0) for kind, c in values])

    fun, violation = jax.jit(problem.fun), float(np.max(np.abs(broken(x)), initial=0))
    feasible = repair(broken, x, problem.bounds) if 0 < violation < FEASIBLE else x
    return Answer(float(fun(x)), violation, float(fun(feasible)), bool(success), int(evaluations))


def repair(broken: Callable[[Array], Array], x: Any, bounds: Any) -> np.ndarray:
    """A point near `x` that meets the constraints to rounding, by Gauss-Newton steps."""
    bounds = (-np.inf, np.inf) if bounds is None else tuple(map(np.array, bounds))
    jac = jax.jit(jax.jacfwd(broken))
    return scipy.optimize.least_squares(
        lambda x: np.array(broken(x)),
        np.clip(np.array(x), *bounds),
        lambda x: np.array(jac(x)),
        bounds,
        method="dogbox",  # which may stay exactly on a bound
        xtol=1e-15,
        ftol=None,
        gtol=None,  # since at a cusp the gradient vanishes long before the violation
    ).x


def ours(problem: Problem) -> Answer:
    _, fun, x0, bounds, constraints = problem
    res = jaxcg.minimize(fun, x0, bounds=bounds, constraints=constraints)
    return judged(problem, res.x, res.success, res.nfev)


def slsqp(problem: Problem) -> Answer:
    def on_host(function: Callable[[Array], Array]) -> dict[str, Any]:
        fun, jac = jax.jit(function), jax.jit(jax.jacrev(function))
        return {"fun": lambda x: np.array(fun(x)), "jac": lambda x: np.array(jac(x))}

    res = scipy.optimize.minimize(
        x0=np.array(problem.x0),
        method="SLSQP",
        bounds=problem.bounds and scipy.optimize.Bounds(*map(np.array, problem.bounds)),
        constraints=[c | on_host(c["fun"]) for c in problem.constraints],
        options={"ftol": 1e-10, "maxiter": 1000},
        **on_host(problem.fun),
    )
    return judged(problem, res.x, res.success, res.nfev)


def is_as_low(value: float, bar: float) -> bool:
    return value <= bar + AS_LOW * (1 + abs(bar))


def counts(answer: Answer) -> bool:
    """Whether it is feasible, and does not owe its value to the little violation that it has."""
    return answer.violation < FEASIBLE and is_as_low(answer.repaired, answer.value)


def is_solved(answer: Answer, *others: Answer) -> bool:
    best = min((a.value for a in (answer, *others) if counts(a)), default=np.nan)
    return counts(answer) and answer.value > RAN_AWAY and is_as_low(answer.value, best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--jitter", type=float, default=0.0, help="perturb the starts by this share"
    )
    jitter = parser.parse_args().jitter
    report.start()
    solvers, answers = {"jaxcg": ours, "SLSQP": slsqp}, {}
    for name in names():
        problem = load(name, jitter)
        answers[name] = [solve(problem) for solve in solvers.values()]
        print(name, *answers[name], flush=True)

    def row(k: int, solver: str) -> list[Any]:
        own = [both[k] for both in answers.values()]
        unsolved = [name for name, both in answers.items() if not is_solved(both[k], *both)]
        wrong = sum(a.success and not a.violation < FEASIBLE for a in own)
        median = float(np.median([a.evaluations for a in own]))
        shared = [b for b in answers.values() if all(is_solved(a, *b) for a in b)]
        ratio = float(
            np.exp(np.mean([np.log(b[k].evaluations / b[1].evaluations) for b in shared]))
        )
        return [solver, len(own) - len(unsolved), wrong, median, ratio, ", ".join(unsolved)]

    header = ["Solver", "Solved", "Success, but infeasible", "Median evaluations"]
    header += ["Over SLSQP's, where both solve", "Unsolved"]
    report.table(f"{len(answers)} problems", header, [row(*entry) for entry in enumerate(solvers)])


if __name__ == "__main__":
    main()
