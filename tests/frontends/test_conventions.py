"""What SciPy, optax and JAX allow in constraints, callbacks and states."""

import inspect
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import jaxcg
from jaxcg.frontends.inputs.constraints import read_constraints
from jaxcg.manifolds import SPD, Sphere

CAP = {"type": "ineq", "fun": lambda x: 1 - x[0], "jac": None, "hess": None}


def test_constraints_in_any_iterable():
    forms = {1: CAP, 2: CAP}.values(), map(dict, [CAP] * 2), iter([CAP] * 2), np.append(CAP, CAP)
    for form in forms:
        assert [constraint.fun for constraint in read_constraints(form)] == [CAP["fun"]] * 2
    for empty in {}, set(), iter(()), np.array([]), {}.values(), None:
        assert read_constraints(empty) == ()


def test_keep_feasible_is_refused_only_on_an_inequality():
    def kept(constraint):
        return np.any(read_constraints(constraint)[0].is_kept)

    assert not kept(LinearConstraint(np.eye(2), [1, 0], [1, 2], [True, False]))
    assert not kept(NonlinearConstraint(jnp.sin, 1, 1, keep_feasible=True))
    assert kept(LinearConstraint(np.eye(2), [1, 0], [1, 2], [False, True]))


def test_multipliers_have_slsqps_sign_except_at_an_upper_limit():
    def f(x):
        return (x[0] - 3) ** 2

    for lower, upper, sign in (4, np.inf, 1), (1, 1, 1), (-np.inf, 1, -1):
        limit = NonlinearConstraint(lambda x: x[0], lower, upper)
        theirs = minimize(f, [0.0], constraints=limit, method="SLSQP").multipliers
        ours = jaxcg.minimize(f, [0.0], constraints=limit).multipliers
        assert_allclose(ours, sign * theirs, rtol=1e-5)


def test_only_a_boolean_true_stops_a_solve():
    answers = []

    def callback(_):
        return answers[0]

    goes_on = (np.ones(3), 1.0), [True], (True, ()), {"stop": True}, 1, "stop", np.array([True])
    for answer in *goes_on, True, np.True_, jnp.array(True):
        answers[:] = [answer]
        res = jaxcg.minimize(lambda x: jnp.cosh(x - 5), 0.0, beta="fr", callback=callback)
        assert (res.status == jaxcg.Status.STOPPED) != any(answer is a for a in goes_on)


IN_A_BLOCK = """
import jax, jax.numpy as jnp, numpy as np, jaxcg

seen = []
def callback(res):
    seen.append((res.x[0], res.fun, *res.aux, jnp.ones(()) / 3))

def solve(x):
    f = lambda x: (1e60 * jnp.cosh(x - 1 / 3).sum(), (jnp.array(2**40 + 1), 1e60j * x[0]))
    return jaxcg.minimize(f, x, beta="fr", has_aux=True, callback=callback, progress=True)

with jax.enable_x64():
    for run in solve, jax.jit(solve):
        seen.clear()
        res = jax.block_until_ready(run(np.zeros(3000)))
        assert [a.dtype for a in seen[-1]] == ["f8", "f8", "i8", "c16", "f8"], seen[-1]
        want = 1 / 3, 3e63, 2**40 + 1, 1e60j / 3, 1 / 3
        np.testing.assert_allclose(seen[-1], want, rtol=1e-5)
        assert seen[-1][2] == 2**40 + 1
"""


def test_a_callback_and_the_bar_keep_the_mode_of_the_calling_thread():
    # In a process of its own, since this one has 64 bits on every thread.
    run = subprocess.run([sys.executable, "-c", IN_A_BLOCK], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "f=3e+63" in run.stderr and "f=inf" not in run.stderr


def test_integers_in_a_named_tuple_are_settings():
    class Model(NamedTuple):
        weight: float
        degree: int
        counts: np.ndarray

    def loss(p):
        return (p["model"].weight ** p["model"].degree - 8) ** 2 + (p["free"] - 0.5) ** 2

    found = jaxcg.minimize(loss, {"model": Model(1.0, 3, np.arange(2)), "free": 0}).x
    assert_allclose([found["model"].weight, found["free"]], [2, 0.5], rtol=1e-6)
    assert type(found["model"].degree) is int and found["model"].counts.dtype == int


@pytest.mark.parametrize("masked", [False, True])
def test_tree_map_params_with_manifolds(masked):
    params = {"a": jnp.eye(2), "b": {"c": jnp.ones(2), "d": jnp.ones(2)}}
    opt = jaxcg.cg(manifold={"a": SPD(), "b": {"c": Sphere(), "d": None}})
    opt = optax.masked(opt, {"a": True, "b": False}) if masked else opt
    marked = optax.tree_map_params(opt, lambda _: "vector", jax.eval_shape(opt.init, params))
    assert jax.tree.leaves(optax.tree.get(marked, "grad")) == ["vector"] * (1 if masked else 3)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_a_value_fn_whose_annotations_cannot_be_resolved():
    def loss(w: OnlyForTypeCheckers, centre: float):  # noqa: F821
        return (w - centre) ** 2

    with pytest.raises(NameError):
        inspect.signature(loss)
    opt, w = jaxcg.cg(beta="fr", line_search="exact"), jnp.zeros(())
    value, grad = jax.value_and_grad(loss)(w, 2.0)
    step, _ = opt.update(grad, opt.init(w), w, value=value, grad=grad, value_fn=loss, centre=2.0)
    assert_allclose(step, 2)
