"""Callbacks and bars beside other threads, nested solves and asyncio's signals."""

import asyncio
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.functions import START, rosenbrock

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def labelled(label):
    return {"x": jnp.asarray(START), "label": jnp.asarray([label == "bad"])}


def valley(p):
    return rosenbrock(p["x"])


class Meeting:
    """A callback that makes two solves overlap, once JAX has run the first call on its own."""

    barrier = None

    def __call__(self, it):
        if self.barrier and it.nit in (1, 2):
            self.barrier.wait()

    def of(self, solve, first, second):
        jax.block_until_ready(solve(first))
        self.barrier = threading.Barrier(2, timeout=30)
        with ThreadPoolExecutor() as pool:
            return pool.submit(solve, first), pool.submit(solve, second)


@pytest.mark.parametrize("error", [KeyError, StopIteration])
def test_threads_that_share_a_callback_keep_their_own_fates(error, compiles):
    meet = Meeting()

    def callback(it):
        meet(it)
        if it.x["label"] and it.nit == 3:
            raise error

    def solve(label):
        return jaxcg.minimize(valley, labelled(label), callback=callback)

    solve("good")
    compiles.clear()
    good, bad = meet.of(solve, "good", "bad")
    assert not compiles
    assert_allclose(good.result().x["x"], 1, atol=1e-6)
    if error is KeyError:
        assert isinstance(bad.exception(), KeyError)
    else:
        assert bad.result().status == Status.STOPPED


@pytest.mark.parametrize("how", ["eager", "jit", "chunks"])
def test_threads_get_a_bar_each(how, monkeypatch):
    bars, meet = [], Meeting()

    class Bar:
        def __init__(self, _):
            self.seen = []
            bars.append(self.seen)

        def show(self, nit, *_):
            self.seen.append(nit)

        def close(self):
            self.seen.append("closed")

    def in_chunks(x0):
        solver = jaxcg.Solver(rosenbrock, **options)
        return solver.run(solver.step(solver.init(x0), iterations=4))

    def whole(x0):
        return jaxcg.minimize(rosenbrock, x0, **options)

    monkeypatch.setattr("jaxcg.frontends.watching.monitor.Bar", Bar)
    options = {"callback": meet, "progress": True, "maxiter": 8}
    solve = {"eager": whole, "jit": jax.jit(whole), "chunks": in_chunks}[how]
    jax.block_until_ready([future.result() for future in meet.of(solve, START, 2 * START)])
    assert [bar[-9:] for bar in bars] == [[*range(1, 9), "closed"]] * 3


def test_a_solve_nested_in_its_own_callback():
    caught = []

    def callback(it):
        if it.x["label"]:
            raise KeyError("inner")
        if it.nit == 2:
            with pytest.raises(KeyError) as inner:
                jaxcg.minimize(valley, labelled("bad"), callback=callback)
            caught.append(inner.value.args)
        if it.nit == 4:
            raise IndexError("outer")

    with pytest.raises(IndexError, match="outer"):
        jaxcg.minimize(valley, labelled("good"), callback=callback)
    assert caught == [("inner",)]


@pytest.fixture
def default_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def in_a_plain_loop(coroutine):
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(coroutine)
    finally:
        loop.close()


@posix
@pytest.mark.parametrize("run", [in_a_plain_loop, asyncio.run])
def test_asyncio_gets_its_signals_and_ctrl_c_stops_the_solve(run, default_ctrl_c):
    sent = {1: signal.SIGUSR1, 2: signal.SIGUSR2, 3: signal.SIGUSR1, 5: signal.SIGINT}
    seen = []

    def callback(it):
        seen.append(it.nit)
        if int(it.nit) in sent:
            os.kill(os.getpid(), sent[int(it.nit)])

    async def main():
        received, handler = asyncio.Queue(), signal.getsignal(signal.SIGINT)
        for number in signal.SIGUSR1, signal.SIGUSR2:
            asyncio.get_running_loop().add_signal_handler(number, received.put_nowait, number)
        with pytest.raises(KeyboardInterrupt):
            h, options = np.geomspace(1, 1e12, 100), {"beta": "hfg", "gtol": 0, "maxiter": 5000}
            jaxcg.minimize(lambda x: h @ x**2, np.ones(100), callback=callback, **options)
        assert signal.getsignal(signal.SIGINT) is handler
        os.kill(os.getpid(), signal.SIGUSR2)
        return [await asyncio.wait_for(received.get(), 30) for _ in range(4)]

    assert set(run(main())) == {signal.SIGUSR1, signal.SIGUSR2}
    assert len(seen) < 5000
