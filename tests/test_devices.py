"""What is done differently on a CPU, for speed, gives the same answers."""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from jaxcg import _vectors as vectors
from jaxcg._xla.kernels import one_kernel
from jaxcg._xla.sums import sums
from tests.functions import START, rosenbrock


@contextlib.contextmanager
def as_on_an_accelerator():
    jax.clear_caches()
    with mock.patch("jax.default_backend", return_value="gpu"):
        yield
    jax.clear_caches()


def kernels(function, *args):
    return jax.jit(function).lower(*args).compile().as_text().count(" fusion(")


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


@pytest.mark.parametrize("shape", [(5,), (2048,), (7, 301), (32_768,), (32_831,), (181, 3, 61)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_take_every_entry_once(shape, dtype):
    def totals(a, b):
        return jnp.stack(sums(lambda a, b: [a * b, jnp.abs(a)], [a, b]))

    # Small integers add up exactly, in any order.
    a, b = np.random.default_rng(0).integers(-9, 10, (2, *shape)).astype(dtype)
    values, slopes = jax.jvp(jax.jit(totals), (a, b), (a, a))
    assert_array_equal(values, [np.sum(a * b), np.sum(np.abs(a))])
    assert_array_equal(slopes, [np.sum(a * b + a * a), np.sum(np.abs(a))])
    assert_array_equal(jax.vmap(totals, (0, None))(np.stack([a, 2 * a]), b)[1], 2 * values)


@pytest.mark.parametrize("size", [2048, 2079, 16_415])
def test_complex_sums_take_every_entry_once(size):
    re, im = np.random.default_rng(0).integers(-9, 10, (2, size))
    assert_array_equal(sums(lambda z: [z.real, z.imag], [re + 1j * im]), [re.sum(), im.sum()])


def test_a_sum_over_short_and_long_leaves_takes_every_entry_once():
    rng = np.random.default_rng(0)
    kinds = [((), float), ((70, 70), float), ((3, 5), np.float32), ((0,), float), ((9,), float)]
    u, v = ([rng.integers(-9, 10, shape).astype(t) for shape, t in kinds] for _ in range(2))
    assert vectors.dot(u, v, float) == sum(map(np.vdot, u, v))
    assert_allclose(vectors.norm(u, 2, float) ** 2, sum(map(np.vdot, u, u)), rtol=1e-6)


def chain(tree):
    return rosenbrock(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]))


def one_update(x, opt):
    value, grad = jax.value_and_grad(chain)(x)
    return lambda state: opt.update(grad, state, x, value=value, grad=grad, value_fn=chain)


@pytest.mark.cpu("counts CPU kernels")
def test_short_leaves_share_kernels():
    def solve(x):
        return jaxcg.minimize(chain, x).fun

    def update(x):
        return one_update(x, jaxcg.cg(memory=0))(jaxcg.cg(memory=0).init(x))

    few, one = [jnp.zeros(40 + i) for i in range(8)], jnp.zeros(348)
    assert kernels(solve, few) < kernels(solve, one) + 3 * len(few)
    assert kernels(update, few) < kernels(update, one) + 15 * len(few)


def test_pairs_are_not_copied_when_a_leaf_has_several_axes():
    x, opt = jnp.zeros((300, 300)), jaxcg.cg(memory=20)

    def spare_vectors(function, arg):
        compiled = jax.jit(function, donate_argnums=0).lower(arg).compile()
        return compiled.memory_analysis().temp_size_in_bytes / x.nbytes

    # One copy of a stack would add 20. The solve's temporaries include its own two stacks.
    assert spare_vectors(lambda x: jaxcg.minimize(chain, x, memory=20).x, x) < 40 + 20
    assert spare_vectors(one_update(x, opt), opt.init(x)) < 20


@pytest.mark.parametrize("bound", [None, 0.5])
def test_a_long_leaf_is_solved(bound):
    target = np.random.default_rng(0).normal(size=(201, 167))
    bounds = bound and (-bound, bound)
    res = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), 0 * target, bounds=bounds)
    assert res.success
    assert_allclose(res.x, np.clip(target, *bounds) if bounds else target, atol=1e-6)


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


def cube_root(c, **options):
    return jaxcg.minimize(lambda x: (x**4 / 4 - c * x, 2 * x), 1.0, has_aux=True, **options)


@pytest.mark.parametrize("lanes", [128, 331])
def test_a_large_batch_keeps_each_lanes_answer(lanes):
    c = np.linspace(2, 50, lanes)
    c[70] = np.nan
    assert ("scan" in str(jax.make_jaxpr(jax.vmap(cube_root))(c))) == (
        jax.default_backend() == "cpu"
    )
    res = jax.vmap(cube_root)(c)
    assert_array_equal(res.status == int(Status.NOT_FINITE), np.isnan(c))
    assert_allclose(res.x, np.where(np.isnan(c), 1, np.cbrt(c)), rtol=1e-7)
    assert_array_equal(res.aux, 2 * res.x)
    assert res.nfev[-1] == cube_root(c[-1]).nfev


@pytest.mark.cpu("only a CPU solves lanes in groups")
def test_large_lanes_are_solved_a_few_at_a_time():
    targets = np.random.default_rng(0).normal(size=(100, 200))

    @jax.jit
    @jax.vmap
    def solve(target):
        return jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), jnp.zeros(200)).x

    compiled = solve.lower(targets).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 200 * 200 * 8  # a matrix per lane
    assert_allclose(compiled(targets), targets, atol=1e-6)


def test_large_batches_nest_and_differentiate():
    c = np.linspace(2, 50, 2 * 130).reshape(2, 130)
    slopes = jax.vmap(jax.vmap(jax.grad(lambda c: cube_root(c).x)))(c)
    assert_allclose(slopes, c ** (-2 / 3) / 3, rtol=1e-6)


def test_lanes_of_a_large_batch_can_name_their_axis():
    def solve(c):
        return jaxcg.minimize(lambda x: (x - jax.lax.pmean(c, "lanes")) ** 2, 0.0).x

    assert_allclose(jax.vmap(solve, axis_name="lanes")(np.arange(201.0)), 100)


@pytest.mark.cpu("counts CPU kernels")
def test_many_leaves_are_unpacked_without_a_kernel_for_each_offset():
    def f(tree):
        return sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in tree)

    tree = [jnp.zeros(3 + i % 2) for i in range(40)]
    compiled = jax.jit(lambda x: jaxcg.minimize(f, x, beta="hfg").x).lower(tree).compile()
    assert len(set(re.findall(r"slice=\{\[\d+:", compiled.as_text()))) < 5
    assert_allclose(np.concatenate(compiled(tree)), 1, atol=1e-6)


@pytest.mark.cpu("a GPU machine is played by a CPU")
def test_a_solve_placed_on_the_cpu_of_a_gpu_machine_is_arranged_for_it():
    def solve():
        return jaxcg.minimize(rosenbrock, START, beta="fr").x

    with as_on_an_accelerator():
        plain = kernels(solve)
        with jax.default_device(jax.devices("cpu")[0]):
            assert kernels(solve) < 0.6 * plain
