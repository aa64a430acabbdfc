"""`jaxcg.map`."""

import time
import tracemalloc
from concurrent import futures
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg


def test_results_are_in_order_and_do_not_depend_on_the_workers(compiles):
    def nearest(row):
        return jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - row["c"])), jnp.zeros(2), gtol=1e-9)

    rows = {"c": np.random.default_rng(0).normal(size=(101, 2))}
    one = jaxcg.map(nearest, rows, batch_size=20, workers=1)
    compiles.clear()
    jax.tree.map(assert_array_equal, one, jaxcg.map(nearest, rows, batch_size=20, workers=3))
    assert not compiles and one.success.all() and one.message.startswith("[101 of 101]")
    assert_allclose(one.x, rows["c"], atol=1e-8)


def test_a_changed_global_is_seen_and_keys_pass_through():
    def draw(key):
        return level + jax.random.normal(key), key

    keys = jax.random.split(jax.random.key(0), 7)
    for level in 0.0, 5.0:
        found, same = jaxcg.map(draw, keys)
        assert_allclose(found, level + jax.vmap(jax.random.normal)(keys))
        assert jnp.all(same == keys)


def test_memory_is_set_by_the_chunk(tmp_path, capsys):
    rows = np.memmap(tmp_path / "rows", np.float64, "w+", shape=(1_000_000, 16))
    rows[:, 0] = np.arange(len(rows))
    tracemalloc.start()
    found = jaxcg.map(jnp.sum, rows, progress=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < rows.nbytes / 4 and "1000000/1000000" in capsys.readouterr().err
    assert_array_equal(found, np.arange(len(rows)))


def test_under_a_trace_it_is_lax_map():
    rows = jnp.arange(5.0)
    assert jax.grad(lambda a: jaxcg.map(lambda x: a * x, rows).sum())(1.0) == 10
    assert_array_equal(jax.jit(lambda: jaxcg.map(jnp.square, rows, 2))(), rows**2)
    assert jaxcg.map(jnp.square, rows[:0]).shape == (0,)


@pytest.mark.parametrize("cause", ["an error", "Ctrl-C"])
def test_no_chunk_starts_after(cause):
    def on_host(x):
        seen.append(x)
        time.sleep(0.01)
        if cause == "an error":
            raise ValueError("a bad row")
        return x

    def interrupted(_):
        raise KeyboardInterrupt

    seen = []
    waiting = interrupted if cause == "Ctrl-C" else futures.as_completed
    with (
        mock.patch.object(futures, "as_completed", waiting),
        pytest.raises(BaseException) as caught,
    ):
        jaxcg.map(
            lambda x: jax.pure_callback(on_host, x, x, vmap_method="expand_dims"), np.ones(500), 1
        )
    time.sleep(0.2)
    assert len(seen) < 20
    assert caught.type is KeyboardInterrupt or "a bad row" in str(caught.value)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ((np.ones(3), np.ones(4)), {}, "one length"),
        ([1.0, 2.0], {}, "one length"),
        (np.ones(3), {"workers": 0}, "workers must be"),
    ],
)
def test_bad_input(rows, options, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.map(jnp.sum, rows, **options)
