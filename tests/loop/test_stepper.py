"""The Python driver: what an edit compiles, and that fusing the loop changes no result."""

import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg.loop import stepper
from tests.functions import rosenbrock

pytestmark = pytest.mark.cpu("only a CPU gets the Python driver")

_RNG = np.random.default_rng(0)
_A, _Y = _RNG.normal(size=(200, 90)), _RNG.normal(size=200)


def classifier(w):
    margins = (np.sign(_Y)[:, None] * _A).astype(w.dtype) @ w
    return jnp.sum(jax.nn.softplus(-margins)) + w @ w


CASES = {
    "BFGS": (rosenbrock, np.zeros(8), {}),
    "diagonal": (rosenbrock, np.linspace(-1, 0.5, 70), {"gtol": 1e-8}),
    "pairs, float32": (classifier, np.zeros(90, np.float32), {"bounds": (-0.1, 0.2)}),
    "Armijo": (rosenbrock, np.zeros(2), {"beta": "hfg", "line_search": "armijo", "gtol": 1e-3}),
    "exact": (classifier, np.zeros(90), {"beta": "hs", "line_search": "exact", "gtol": 1e-8}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_result_does_not_depend_on_when_the_loop_is_fused(case, request):
    if not request.config.getoption("--as-users"):
        pytest.skip("with its optimiser off, XLA rounds one kernel in two ways")
    fun, x0, options = CASES[case]

    def solve(seconds):
        stepper._use.cache_clear()
        with mock.patch.multiple(stepper, _SECONDS_TO_FUSE=seconds, _FIRST_BURST=3):
            return jaxcg.minimize(fun, x0, **options)

    in_python, fused_midway = solve(np.inf), solve(stepper._SECONDS_PER_QUESTION * 5)
    with mock.patch.multiple(stepper, MOST_RUNS_IN_PYTHON=0, InPython=_Unanswered):
        fused = jaxcg.minimize(fun, x0, **options)
    assert in_python.success and in_python.nit > 5
    for other in fused_midway, fused:
        jax.tree.map(assert_array_equal, in_python, other)


class _Unanswered(stepper.InPython):
    def ask(self, question, args):
        raise AssertionError("a fused loop asks Python nothing")


@pytest.mark.parametrize(("options", "functions"), [({"gtol": 1e-8}, 1), ({}, 2)], ids=str)
def test_an_edit_compiles_only_the_gradient_and_for_the_certifier_its_product(
    options, functions, compiles
):
    jaxcg.minimize(rosenbrock, np.zeros(8), **options)
    compiles.clear()
    res = jaxcg.minimize(lambda x: jnp.sum((x - functions) ** 2), np.zeros(8), **options)
    assert len(compiles) == functions
    assert_allclose(res.x, functions, rtol=1e-6)


def test_a_new_callback_compiles_nothing(compiles):
    seen = []
    jaxcg.minimize(rosenbrock, np.zeros(8), gtol=1e-8, callback=lambda _: None)
    compiles.clear()
    res = jaxcg.minimize(rosenbrock, np.zeros(8), gtol=1e-8, callback=seen.append)
    assert not compiles and [int(r.nit) for r in seen] == list(range(1, res.nit + 1))


def test_arrays_that_a_caller_holds_are_never_overwritten():
    solver, x0 = jaxcg.Solver(rosenbrock, gtol=1e-8), jnp.zeros(8)
    state = solver.step(solver.init(x0), iterations=3)
    before = jax.tree.map(np.array, (x0, state))
    assert solver.run(state).success
    jax.tree.map(assert_array_equal, before, (x0, state))


def _python(code, *args):
    command = [sys.executable, "-c", code, *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout


def test_a_second_process_finds_the_solver_in_the_persistent_cache(tmp_path):
    code = """
import sys, jax, jaxcg, numpy as np
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
res = jaxcg.minimize(lambda x: (x - float(sys.argv[2])) @ (x - 3), np.zeros(2), gtol=1e-4)
print(events.count("cache_misses"), round(float(res.x[0]), 2))
"""
    misses, x = _python(code, tmp_path, 1).split()
    assert int(misses) > 3 and x == "2.0"
    assert _python(code, tmp_path, 5).split() == ["1", "4.0"]  # the edited function alone


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_ends_a_long_solve_in_python_and_once_it_is_fused():
    code = """
import os, signal, threading, jaxcg, numpy as np
from jaxcg.loop import stepper
from tests.functions import rosenbrock
signal.signal(signal.SIGINT, signal.default_int_handler)
def solve(maxiter):
    return jaxcg.minimize(rosenbrock, np.zeros(200_000), beta="fr", gtol=0, maxiter=maxiter)
for stepper.MOST_RUNS_IN_PYTHON in 32, 0:
    solve(1)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        solve(10**9)
    except KeyboardInterrupt:
        print(solve(2).nit)
"""
    assert _python(code).split() == ["2", "2"]
