"""Scalar logic as one kernel gives the same answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from benchmarks.gpu.accelerator import as_on_an_accelerator
from jaxcg._xla.kernels import one_kernel
from tests.functions import START, rosenbrock
from tests.xla.compiled import kernels


@pytest.mark.parametrize("beta", ["auto", "hfg"])
@pytest.mark.cpu("counts CPU kernels")
def test_both_programs_take_the_same_steps(beta):
    def solve():
        return jaxcg.minimize(rosenbrock, START, beta=beta, history=True, maxiter=500)

    with as_on_an_accelerator():
        plain, plain_kernels = solve(), kernels(solve)
    fused = solve()
    assert plain.success and fused.success
    assert_allclose(fused.history.fun[:10], plain.history.fun[:10], rtol=1e-8)
    assert kernels(solve) < 0.6 * plain_kernels


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("options", [{}, {"beta": "hfg"}, {"memory": 3, "bounds": (0, 2)}], ids=str)
def test_it_lowers_for_accelerators(platform, options, float32_mode):
    gradient = jax.grad(
        lambda t: jaxcg.minimize(lambda x: rosenbrock(t * x), START, **options).x[0]
    )
    with as_on_an_accelerator():
        exported = jax.export.export(jax.jit(gradient), platforms=[platform])(1.0)
    assert exported.platforms == (platform,) and "stablehlo.while" in exported.mlir_module()


def polar(x, y, count):
    return {"r": jnp.sqrt(x * x + y * y), "above": y > 0, "count": count + 1, "x": x}


@pytest.mark.cpu("inspects a CPU kernel")
def test_a_kernel_computes_its_function_under_transformations():
    fused, count = one_kernel(polar), np.int32(7)
    x, y = np.array([3.0, np.nan, -5.0]), np.array([4.0, 1.0, -12.0])
    assert "reduce" in str(jax.make_jaxpr(fused)(x[0], y[0], count))
    out = jax.vmap(fused, (0, 0, None))(x, y, count)
    assert_array_equal(out["r"], [5, np.nan, 13])
    assert_array_equal(out["above"], [True, True, False])
    assert_array_equal(out["count"], 8)
    assert_array_equal(out["x"], x)
    assert_allclose(jax.grad(lambda x: fused(x, y[0], count)["r"])(x[0]), 3 / 5)


@pytest.mark.cpu("counts CPU kernels")
def test_a_kernel_shares_costly_operations_and_constants_in_a_loop():
    @one_kernel
    def heron(square, root):
        other = square / root
        return (root + other) / 2, jnp.abs(root - other) / jnp.sqrt(square)

    def solve(square):
        return jax.lax.while_loop(
            lambda state: state[1] > 1e-15, lambda state: heron(square, state[0]), (square, square)
        )

    assert_allclose(solve(np.float64(2))[0], np.sqrt(2), rtol=1e-15)
    assert kernels(solve, np.float64(2)) <= 2  # the other is the loop's condition


@one_kernel
def quotient_root_negative(a, b):
    return a / b, jnp.sqrt(a), -b


@given(st.floats(allow_subnormal=False), st.floats(allow_subnormal=False))
@example(-0.0, np.inf)
@example(np.nan, 0.0)
def test_a_kernel_rounds_as_numpy_does(a, b):
    a, b = np.float64(a), np.float64(b)
    with np.errstate(all="ignore"):
        expected = np.array([a / b, np.sqrt(a), -b])
    assume(not np.any((expected != 0) & (np.abs(expected) < np.finfo(float).tiny)))
    found, is_number = np.array(quotient_root_negative(a, b)), ~np.isnan(expected)
    assert_array_equal(found, expected)
    assert_array_equal(np.signbit(found[is_number]), np.signbit(expected[is_number]))


def test_a_kernel_takes_mixed_precisions_and_any_operation():
    mixed = one_kernel(lambda a, b: (a + a, b + b))(np.float32(1), np.float64(2))
    assert [(a.dtype, a) for a in mixed] == [(np.float32, 2), (np.float64, 4)]
    assert one_kernel(lambda a: jnp.sort(jnp.stack([a, -a]))[0])(np.float64(2)) == -2


def test_a_kernel_can_be_mapped_twice_and_inside_a_loop():
    def radius(x, y):
        return one_kernel(polar)(x, y, np.int32(0))["r"]

    x, y = np.array([3.0, 5.0]), np.array([4.0, 12.0, 0.0])
    table = jax.vmap(jax.vmap(radius, (None, 0)), (0, None))(x, y)
    assert_allclose(table, np.hypot(x[:, None], y))
    growing = jax.vmap(lambda x: jax.lax.fori_loop(0, 4, lambda _, r: radius(r, x), 0.0))
    assert_allclose(growing(x), 2 * x)


def test_a_solve_runs_with_jit_disabled():
    with jax.disable_jit():
        assert_allclose(jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, beta="fr").x, 3)


def test_optax_updates_can_be_differentiated():
    def final_loss(rate):
        opt, x = jaxcg.cg(rate, beta="fr", line_search=None), jnp.asarray(START)
        state = opt.init(x)
        for _ in range(3):
            updates, state = opt.update(jax.grad(rosenbrock)(x), state, x)
            x = optax.apply_updates(x, updates)
        return rosenbrock(x)

    difference = (final_loss(1e-4 + 1e-9) - final_loss(1e-4 - 1e-9)) / 2e-9
    assert_allclose(jax.jacfwd(final_loss)(1e-4), difference, rtol=1e-5)


@pytest.mark.cpu("a GPU machine is played by a CPU")
def test_a_solve_placed_on_the_cpu_of_a_gpu_machine_is_arranged_for_it():
    def solve():
        return jaxcg.minimize(rosenbrock, START, beta="fr").x

    with as_on_an_accelerator():
        plain = kernels(solve)
        with jax.default_device(jax.devices("cpu")[0]):
            assert kernels(solve) < 0.6 * plain
