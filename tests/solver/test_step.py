"""The pass and its seams: a Python loop drives it, and new kinds need no change to it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.frontends import programs
from jaxcg.frontends.inputs.variables import read_start
from jaxcg.metrics import Metric
from jaxcg.objective.staged import Evaluation
from jaxcg.solver import loop, step
from jaxcg.solver.termination.base import Assessment, Termination
from jaxcg.spaces import Space
from tests.functions import random_spd


def problem_for(fun, x0, **options):
    return jaxcg.Solver(fun, **options)._options.problem(*read_start(x0), ())


def run(problem, x, **changes):
    problem = dataclasses.replace(problem, method=dataclasses.replace(problem.method, **changes))
    return programs.launch(loop.of_solve, problem, None, x)


def seam(cls):
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@pytest.mark.parametrize("options", [{}, {"beta": "hs", "bounds": (None, 0.8)}], ids=str)
def test_a_python_loop_minimises_a_numpy_function(options):
    start = np.array([-1.2, 1.0, 0.5])
    problem, x0 = problem_for(jnp.sum, start, gtol=1e-8, **options)  # the loop never calls it
    next_point, take_in = jax.jit(step.next_point), jax.jit(step.take_in)
    state, calls = step.initial_state(problem.method, x0), 0
    while state.control.running:
        (x,) = map(np.asarray, next_point(problem.method, state))
        evaluation = Evaluation([x], scipy.optimize.rosen(x), [scipy.optimize.rosen_der(x)])
        state, calls = take_in(problem.method, state, evaluation, np.True_, x0), calls + 1
    box = scipy.optimize.Bounds(ub=0.8) if options else None
    best = scipy.optimize.minimize(
        scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der, bounds=box, tol=1e-13
    )
    assert state.control.status == Status.CONVERGED and state.control.nfev == calls
    assert_allclose(state.x[0], best.x, atol=1e-6)


@seam
class Sphere(Space):
    def retract(self, x, step, d):
        return [(x[0] + step * d[0]) / jnp.linalg.norm(x[0] + step * d[0])]

    def project(self, x, g, v):
        return [v[0] - (x[0] @ v[0]) * x[0]]

    def transport(self, x, step, d):
        return jax.jvp(lambda step: self.retract(x, step, d), (step,), (jnp.ones_like(step),))[1]

    def curvature_pair(self, x, g, s, y):
        before = self.gradient([x[0] - s[0]], [g[0] - y[0]])
        return self.project(x, g, s), self.project(x, g, [g[0] - before[0]])


@pytest.mark.parametrize("options", [{}, {"beta": "prp+"}, {"memory": 5}], ids=str)
def test_a_new_space(options):
    a, start = random_spd(0, 12, condition=10)
    problem, x = problem_for(lambda x: x @ a @ x, start, gtol=1e-7, **options)
    res = run(problem, x, space=Sphere())
    values, vectors = np.linalg.eigh(a)
    assert res.success and res.nit < 150
    assert_allclose([res.fun, abs(res.x[0] @ vectors[:, 0])], [values[0], 1], rtol=1e-10)


@seam
class Secant(Metric):
    """Each variable's own `s / y`, which is exact if the Hessian is diagonal."""

    def init(self, x, dtype):
        return jnp.ones_like(x[0])

    def update(self, memory, pair, reset):
        return jnp.where(reset, 1, pair.s[0] / pair.y[0])

    def apply(self, memory, g):
        return [memory * g[0]]


def test_a_new_metric():
    stiffness = np.geomspace(1, 1e4, 50)
    problem, x = problem_for(lambda x: stiffness @ x**2, np.ones(50), beta=lambda p: 0.0, gtol=1e-6)
    res = run(
        problem, x, directions=dataclasses.replace(problem.method.directions, metric=Secant())
    )
    assert res.success and res.nit <= 3  # steepest descent would need thousands


@seam
class Target(Termination):
    value: float

    def init(self, dtype):
        return jnp.zeros((), dtype)

    def threshold(self, test):
        return test

    def at_iterate(self, control, trial, n, progress):
        status = jnp.where(trial.value <= self.value, int(Status.CONVERGED), control.status)
        return Assessment(control.test, status, certifies=jnp.asarray(False))


def test_a_new_termination_test():
    problem, x = problem_for(lambda x: jnp.sum(x**4), np.arange(1.0, 6), history=True, maxiter=99)
    res = run(
        problem, x, policy=dataclasses.replace(problem.method.policy, termination=Target(1e-3))
    )
    assert res.success and res.fun <= 1e-3 < res.history.fun[res.nit - 1]
