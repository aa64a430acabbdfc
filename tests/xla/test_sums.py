"""Fused sums and packed leaves give the same answers, in fewer kernels."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import _vectors as vectors
from jaxcg._xla.sums import sums
from tests.functions import rosenbrock
from tests.xla.compiled import kernels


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
    assert spare_vectors(lambda x: jaxcg.minimize(chain, x, memory=20, gtol=1e-6).x, x) < 40 + 20
    assert spare_vectors(one_update(x, opt), opt.init(x)) < 20


@pytest.mark.parametrize("bound", [None, 0.5])
def test_a_long_leaf_is_solved(bound):
    target = np.random.default_rng(0).normal(size=(201, 167))
    bounds = bound and (-bound, bound)
    res = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), 0 * target, bounds=bounds)
    assert res.success
    assert_allclose(res.x, np.clip(target, *bounds) if bounds else target, atol=1e-6)


@pytest.mark.cpu("counts CPU kernels")
def test_many_leaves_are_unpacked_without_a_kernel_for_each_offset():
    def f(tree):
        return sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in tree)

    tree = [jnp.zeros(3 + i % 2) for i in range(40)]
    compiled = jax.jit(lambda x: jaxcg.minimize(f, x, beta="hfg").x).lower(tree).compile()
    assert len(set(re.findall(r"slice=\{\[\d+:", compiled.as_text()))) < 5
    assert_allclose(np.concatenate(compiled(tree)), 1, atol=1e-6)
