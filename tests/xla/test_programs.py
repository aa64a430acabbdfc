"""What the tricks for XLA do to the compiled program. A JAX upgrade could undo them."""

import functools
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.gpu.accelerator import as_on_an_accelerator
from benchmarks.gpu.conditionals import inside_loops
from jaxcg._xla import buffers, products
from jaxcg._xla.sums import sums
from tests.functions import rosenbrock
from tests.xla.compiled import fusions, kernels

METHODS = {
    "BFGS": (6, {}),
    "diagonal": (300, {}),
    "plain": (300, {"memory": 0, "history": True}),
    "L-BFGS, bounds": (300, {"bounds": (-2, 0.8)}),
    "rule over pairs": (6, {"beta": "hfg", "memory": 3, "gtol": 1e-8, "maxfev": 9999}),
    "Armijo": (6, {"line_search": "armijo"}),
    "exact": (6, {"beta": "hs", "line_search": "exact"}),
}
methods = pytest.mark.parametrize("method", METHODS)


def solver(method, **more):
    n, options = METHODS[method]
    return lambda x: jaxcg.minimize(rosenbrock, x, **options | more), np.linspace(-1, 0.5, n)


@methods
def test_a_pass_lowered_for_cuda_has_at_most_one_conditional(method):
    conditionals, inner_loops = inside_loops(*solver(method))
    assert conditionals <= 1 and inner_loops == 0


def test_so_has_a_pass_that_may_pause():
    by_hand = jaxcg.Solver(rosenbrock)
    assert inside_loops(by_hand.step, jax.eval_shape(by_hand.init, np.zeros(300))) == [1, 0]


@pytest.mark.parametrize("method", ["BFGS", "diagonal", "L-BFGS, bounds", "rule over pairs"])
def test_an_accelerators_branches_take_the_same_steps(method):
    solve, x0 = solver(method, history=True, maxiter=5000)
    with as_on_an_accelerator():
        plain = solve(x0)
    found = solve(x0)
    assert plain.success and found.success
    assert_allclose(plain.x, found.x, atol=1e-5)
    assert_allclose(plain.history.fun[:12], found.history.fun[:12], rtol=1e-7)


@pytest.mark.cpu("only a CPU gets the kernels")
def test_all_of_the_solvers_own_scalar_logic_fuses(caplog):
    jax.clear_caches()
    with caplog.at_level(logging.INFO, "jaxcg"):
        for method in METHODS:
            jax.eval_shape(*solver(method))
        for rule in jaxcg.RULES:
            jax.eval_shape(lambda x, r=rule: jaxcg.minimize(rosenbrock, x, beta=r), np.ones(2))
        assert not caplog.messages
        jax.eval_shape(lambda: jaxcg.minimize(jnp.cos, 1.0, beta=lambda p: jnp.sin(p.gy)))
    assert caplog.messages == ["_weigh is not one kernel, because of ['sin']."]


@functools.cache
def compiled_solve(method):
    solve, x0 = solver(method)
    return jax.jit(solve).lower(x0).compile().as_text()


@pytest.mark.cpu("it counts the CPU's kernels")
@pytest.mark.xfail(strict=True, reason="the certifier takes a solve over these limits")
@pytest.mark.parametrize(("method", "most"), [("BFGS", 45), ("plain", 60), ("diagonal", 75)])
def test_a_solve_has_few_kernels(method, most):
    assert len(fusions(compiled_solve(method))) <= most


@pytest.mark.cpu("it counts the CPU's kernels")
@pytest.mark.parametrize(("method", "most"), [("BFGS", 25), ("plain", 25), ("diagonal", 35)])
def test_a_descent_has_few_kernels(method, most):
    assert 0 < sum("descent/while" in line for line in fusions(compiled_solve(method))) <= most


@functools.cache
def large_solve(**options):
    x = jnp.zeros(100_000)
    compiled = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, **options)).lower(x).compile()
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / x.nbytes, compiled.as_text()


LARGE = [
    ({"memory": 0}, 9.5),
    ({"beta": "hfg"}, 9.5),
    ({"beta": "hfg", "bounds": (0, 2)}, 12.5),
    ({}, 12.5),
]


@pytest.mark.cpu("it reads the CPU's program")
@pytest.mark.xfail(strict=True, reason="the certifier takes a solve over these limits")
@pytest.mark.parametrize(("options", "most"), LARGE, ids=str)
def test_a_solve_holds_few_vectors(options, most):
    assert large_solve(**options)[0] < most


@pytest.mark.cpu("it reads the CPU's program")
@pytest.mark.parametrize(("options", "most"), [({}, 9 + 7 + 2), ({"gtol": 1e-6}, 9 + 2)], ids=str)
def test_a_solve_holds_no_more_vectors_than_the_manual_says(options, most):
    # Two of them are the objective's own.
    assert large_solve(beta="hfg", **options)[0] < most


@pytest.mark.cpu("it reads the CPU's program")
@pytest.mark.parametrize("options", [options for options, _ in LARGE], ids=str)
def test_vectors_are_overwritten_in_place(options):
    computations = large_solve(**options)[1].strip().split("\n\n")
    # The pass, its move and its branches that change nothing; but not going back.
    in_pass = r' conditional\(.*descent/while/body/cond"'
    (loop,) = [text for text in computations if re.search(in_pass, text)]
    names = re.findall(r"branch_computations={(\S+), (\S+)}", loop)
    usual = (names[0][1], *(skipped for skipped, _ in names))
    usual = [text for text in computations if text.split()[0] in usual]
    assert len(usual) == len(names) + 1
    assert not re.search(r"f64\[100000\]\S* copy\(", "".join([loop, *usual]))


@pytest.mark.cpu("it counts the CPU's kernels")
def test_barriers_hold():
    def outer(keep):
        return lambda a, b: jnp.outer(*keep(2 * a, b + 1))

    def folded(keep):
        return lambda: jnp.all(keep(jnp.asarray(np.arange(9.0))) > 0)

    x = np.ones(40)
    assert kernels(outer(buffers.factors), x, x) > kernels(outer(lambda *v: v), x, x) == 1
    assert "optimization_barrier" in jax.jit(buffers.opaque).lower(x).as_text()
    assert kernels(folded(buffers.opaque)) > kernels(folded(lambda a: a)) == 0


@pytest.mark.cpu("it counts the CPU's kernels")
def test_several_sums_or_small_products_share_a_kernel():
    def three_sums(a, b):
        return sums(lambda a, b: [a * b, jnp.abs(a), b * b], [a, b])

    h, v = np.eye(8), np.ones(8)
    assert kernels(three_sums, np.ones(500), np.ones(500)) == 1
    assert kernels(lambda h, u, v: products.symmetric_products(h, u, v), h, v, v) == 1
    assert "dot(" not in jax.jit(products.matvec).lower(h, v).compile().as_text()
