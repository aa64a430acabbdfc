"""Stepping by hand, checkpoints, callbacks, progress and Ctrl-C."""

import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.solver.state import Phase
from tests.functions import START, rosenbrock


@pytest.mark.parametrize("beta", ["auto", "hfg"])
def test_steps_chunks_and_checkpoints_continue_exactly(beta, tmp_path):
    import chex
    import orbax.checkpoint as ocp

    def f(p, weight):
        return weight * rosenbrock(p["x"])

    solver, x0 = jaxcg.Solver(f, beta=beta), {"x": START}
    start = solver.init(x0, 2.0)
    assert (start.nit, start.nfev, start.done) == (0, 1, False)
    assert_allclose(start.fun, 48.4)

    state = start
    for k in range(1, 8):
        state = solver.step(state, 2.0)
        assert state.nit == k
    chex.assert_trees_all_equal(state, solver.step(start, 2.0, iterations=7))

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", start)
    resumed = solver.run(restored, 2.0)
    chex.assert_trees_all_equal(resumed, solver.run(start, 2.0))
    chex.assert_trees_all_close(resumed, jaxcg.minimize(f, x0, (2.0,), beta=beta), atol=1e-9)

    end = solver.step(state, 2.0, iterations=10**6)
    assert end.done and end.status == Status.CONVERGED
    chex.assert_trees_all_equal(end, solver.step(end, 2.0))


def test_a_stored_solve_takes_new_limits_and_tolerances():
    def solver(gtol, maxiter):
        return jaxcg.Solver(rosenbrock, beta="hs", gtol=gtol, maxiter=maxiter)

    state = solver(0.1, 3).step(solver(0.1, 3).init(START), iterations=99)
    assert (state.status, state.nit) == (Status.MAX_ITERATIONS, 3)
    state = solver(0.1, 99).step(state, iterations=99)
    assert state.status == Status.CONVERGED and np.abs(state.jac).max() > 1e-9
    res = solver(1e-9, 99).run(state)
    assert res.success and np.abs(res.jac).max() <= 1e-9
    with pytest.raises(ValueError, match="does not fit"):
        jaxcg.Solver(rosenbrock, memory=3).run(state)
    with pytest.raises(TypeError, match="state must come from"):
        solver(0.1, 3).run(START)


def test_a_solve_that_met_ftol_goes_on_without_it():
    loose = jaxcg.Solver(rosenbrock, beta="hs", gtol=1e-9, maxiter=99, ftol=0.1)
    state = loose.step(loose.init(START), iterations=99)
    assert state.status == Status.FTOL_REACHED and state.control.test.decrement == 0
    res = jaxcg.Solver(rosenbrock, beta="hs", gtol=1e-9, maxiter=99).run(state)
    assert res.status == Status.CONVERGED
    assert_allclose(res.x, 1)


def test_a_solve_that_paused_for_the_certifier_continues_exactly():
    import chex

    last = []

    def callback(it):
        return it.nit in last

    def solver(maxfev=999):
        return jaxcg.Solver(rosenbrock, beta="hs", maxfev=maxfev, callback=callback)

    start = solver().init(START)
    end = solver().step(start, iterations=99)
    last.append(end.nit)
    waiting = solver().step(start, iterations=99)
    last.clear()
    assert waiting.status == Status.STOPPED and waiting.control.is_in(Phase.CERTIFY)
    assert end.status == Status.CONVERGED and end.nhev > waiting.nhev
    chex.assert_trees_all_equal(solver().step(waiting), end)

    for maxfev in range(waiting.nfev, end.nfev):
        cut = solver(maxfev).step(start, iterations=99)
        assert cut.status == Status.MAX_EVALUATIONS and cut.nfev <= maxfev
        assert cut.control.is_in(Phase.CERTIFY)
        resumed = solver().step(cut, iterations=99)
        assert resumed.nfev - cut.nfev <= end.nfev - waiting.nfev
        chex.assert_trees_all_equal(*((s.x, s.fun, s.nit, s.status) for s in (resumed, end)))


def test_steps_run_under_scan_and_vmap():
    solver = jaxcg.Solver(rosenbrock, beta="hs")

    def values(x0):
        return jax.lax.scan(lambda s, _: (solver.step(s), s.fun), solver.init(x0), length=60)[1]

    found = jax.vmap(values)(np.array([START, -START]))
    assert np.all(np.diff(found) <= 0) and np.all(found[:, -1] < 1e-12)


def solve_with(callback):
    return jaxcg.minimize(
        lambda p: rosenbrock(p["x"]), {"x": START, "name": "a"}, callback=callback
    )


def test_the_callback_sees_every_iterate():
    seen = []
    res = solve_with(seen.append)
    assert [it.nit for it in seen] == list(range(1, res.nit + 1))
    assert_allclose([it.fun for it in seen], [rosenbrock(it.x["x"]) for it in seen], atol=1e-12)
    assert seen[0].x["name"] == "a"


def test_the_callback_can_stop_or_fail():
    def raising(error):
        def callback(it):
            if it.nit == 3:
                raise error

        return callback

    for callback in (lambda it: it.nit == 3, raising(StopIteration)):
        res = solve_with(callback)
        assert (res.status, res.nit, res.success) == (Status.STOPPED, 3, False)
    with pytest.raises(KeyError, match="mine"):
        solve_with(raising(KeyError("mine")))


def test_callbacks_and_one_bar_under_jit_and_vmap(capsys):
    seen = []

    def callback(it):
        seen.append(it)
        return it.fun < 1.0

    def solve(x0):
        return jaxcg.minimize(rosenbrock, x0, callback=callback, progress=True)

    res = jax.block_until_ready(jax.jit(jax.vmap(solve))(np.array([START, [1.0, 1.0], [0.5, 0.5]])))
    assert res.status.tolist() == [Status.STOPPED, Status.CONVERGED, Status.STOPPED]
    assert len(seen) == res.nit.sum()
    assert capsys.readouterr().err.count("\n") == 1


def test_progress_draws_a_bar_to_the_end(capsys, compiles):
    for _ in range(2):
        compiles.clear()
        res = jaxcg.minimize(rosenbrock, START, progress=True)
        last = capsys.readouterr().err.split("\r")[-1]
        assert "100%" in last and f"iteration {res.nit}" in last
    assert not compiles


ENDLESS = """
import jax, jax.numpy as jnp, jaxcg
jax.config.update("jax_enable_x64", True)
h = jnp.geomspace(1, 1e12, 1000)
def tell(it):
    if it.nit == 20:
        print("going", flush=True)
options = dict(beta="hfg", gtol=0, maxiter=10**9, callback=tell, progress=True)
jaxcg.minimize(lambda x: h @ x**2, jnp.ones(1000), **options)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_interrupts():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "going\n"
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert process.returncode != 0 and "KeyboardInterrupt" in errors


def shifted(x, c, label):
    return jnp.sum(jnp.cosh(x - c)), label


@pytest.mark.parametrize("gtol", [None, 1e-9])
def test_other_args_start_a_new_solve_from_the_state(gtol):
    solver = jaxcg.Solver(shifted, has_aux=True, gtol=gtol)
    start = solver.init(np.array([-2.0, 0.0]), 1.0, 0.0)
    end = solver.step(start, 1.0, 0.0, iterations=99)
    for state in (start, solver.step(start, 1.0, 0.0, iterations=2), end):
        for c in (5.0, 1 + 1e-7):
            for res in (solver.run(state, c, 7.0), solver.step(state, c, 7.0, iterations=99)):
                assert res.status == Status.CONVERGED and res.aux == 7
                assert_allclose([*res.x, res.fun], [c, c, 2], rtol=1e-8)
    relabelled = solver.run(end, 1.0, 7.0)
    assert (relabelled.aux, relabelled.nfev) == (7, end.nfev)


def test_only_lanes_with_other_args_start_anew():
    solver = jaxcg.Solver(shifted, has_aux=True, beta="hs")

    def twice(before, after):
        end = solver.step(solver.init(0.0, before, 0), before, 0, iterations=99)
        return end.nfev, solver.run(end, after, 0)

    nfev, res = jax.vmap(twice)(np.array([1, 1, np.nan, np.nan]), np.array([1, 3, 2, np.nan]))
    assert res.success.tolist() == [True, True, True, False] and res.nfev[0] == nfev[0]
    assert_allclose(res.x[:3], [1, 3, 2], rtol=1e-7)


def test_a_solve_that_has_paused_has_the_derivative_of_its_minimum():
    solver = jaxcg.Solver(lambda x, c: jnp.sum(jnp.cosh(x - c)))

    def total(c):
        return solver.run(solver.step(solver.init(jnp.zeros(2), c), c), c).x.sum()

    assert_allclose(jax.grad(total)(1.0), 2)
