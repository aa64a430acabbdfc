"""Numbers in `args` keep their arithmetic, and new values of them need no compile."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._xla.staging import call_compiled
from jaxcg.frontends.inputs.args import stage_with

pytestmark = pytest.mark.usefixtures("standard_promotion")

DATES = 2459000 + np.array([0.0, 0.01, 0.05])

# What each function makes of its argument when Python and NumPy do the arithmetic.
HOST_ARITHMETIC = [
    (lambda k: 10**-k, 1, 0.1),
    (lambda n: 1e10 / n**2, 100_000, 1),
    (lambda n: 1e10 / n**2, np.int64(100_000), 1),
    (lambda n: n % 7, 2**70, 2),
    (lambda ns: ns.mean() / 1e9, np.array([3, 5]) * 10**9, 4),
    (lambda c: 1e37 * c["h"] ** 2 / c["m"], {"h": 6.626e-34, "m": np.float64(9.109e-31)}, 4.81984),
    (lambda t: (t - t.mean())[2], DATES, 0.03),
    (lambda named: next(iter(named.values())), {"z": 2.0, "a": 3.0}, 2),
    (lambda mixed: mixed[1] + mixed["a"], {1: 2.0, "a": 3.0}, 5),
]


def test_numbers_keep_their_arithmetic(float32_mode, compiles):
    for i, (target, arg, expected) in enumerate(HOST_ARITHMETIC):
        res = jaxcg.minimize(lambda x, a, target=target: (x - float(target(a))) ** 2, 0.0, (arg,))
        assert_allclose(res.x, expected, rtol=1e-4)
        assert not (i and compiles)
        compiles.clear()


def test_so_they_do_in_a_solver_and_in_optax(float32_mode):
    def f(x, n):
        return (x - 1e10 / n**2) ** 2

    solver = jaxcg.Solver(f)
    assert_allclose(solver.run(solver.init(0.0, 100_000), 100_000).x, 1, rtol=1e-4)
    opt, w = jaxcg.cg(beta="fr", line_search="exact"), jnp.zeros(())
    value, grad = jax.value_and_grad(f)(w, 100_000)
    step, _ = opt.update(grad, opt.init(w), w, value=value, grad=grad, value_fn=f, n=100_000)
    assert_allclose(step, 1, rtol=1e-4)


def test_a_sweep_over_a_constraints_args_which_are_spread(float32_mode, compiles):
    def room(x, n, k=0):
        return 1e10 / n**2 + 10.0**-k - x

    spellings = (100_000, 1), np.array([100_000, 2]), collections.deque([50_000, 1]), 50_000
    for i, (args, expected) in enumerate(zip(spellings, [1.1, 1.01, 4.1, 5], strict=True)):
        limit = {"type": "ineq", "fun": room, "args": args}
        res = jaxcg.minimize(lambda x: (x - 9) ** 2, 0.0, constraints=limit)
        assert_allclose(res.x, expected, rtol=1e-4)
        assert not (i and compiles)
        compiles.clear()


def test_numpy_arrays_take_traced_operands_and_keep_their_precision(float32_mode):
    def f(x, t, a):
        centred = t - t.mean()
        last = lax.fori_loop(0, 3, lambda i, _: centred[i], 0.0)
        return jnp.sum((a.dot(x) - last) ** 2)

    res = jaxcg.minimize(f, jnp.zeros(2), (DATES, np.diag([1.0, 3.0])))
    assert_allclose(res.x, [0.03, 0.01], rtol=1e-4)


def with_jvp(x, c):
    scaled = jax.custom_jvp(lambda x: c * jnp.sin(x))
    scaled.defjvp(lambda at, dots: (scaled(*at), c * jnp.cos(*at) * dots[0]))
    return scaled(x)


def with_vjp(x, c):
    scaled = jax.custom_vjp(lambda x: c * jnp.sin(x))
    scaled.defvjp(lambda x: (scaled(x), x), lambda x, dot: (c * jnp.cos(x) * dot,))
    return scaled(x)


def root(x, c):
    def solve(f, y):
        return lax.fori_loop(0, 30, lambda _, y: y - f(y) / (3 * y**2 + 1 + c), y)

    return lax.custom_root(lambda y: y**3 + (1 + c) * y - x, x, solve, lambda g, y: y / g(1.0))


def linear_solve(x, c):
    return jax.scipy.sparse.linalg.cg(lambda v: (1 + c + x**2) * v, jnp.ones(1))[0][0]


USES = {
    "derived": lambda x, c: x**2.0 / (1 + c) ** 2 + np.std([0, c]) * x**0.5,
    "exponent": lambda x, c: x**c,
    "scan": lambda x, c: lax.scan(lambda s, t: (c * s * x + t, s), c, np.arange(3.0))[1].sum(),
    "fori": lambda x, c: lax.fori_loop(0, 3, lambda _, s: jnp.sin(s) + c, x),
    "while": lambda x, c: x**2 * lax.while_loop(lambda s: s < 3 + c, lambda s: s + 1 + c, 0.0),
    "cond": lambda x, c: lax.cond(x > c, lambda: c * x**3, lambda: c + 0 * x),
    "checkpoint": lambda x, c: jax.checkpoint(lambda x: jnp.sin(c * x))(x),
    "jit": lambda x, c: jax.jit(lambda x: jnp.sum(c * x**2 * np.array([c, 1])))(x),
    "odeint": lambda x, c: odeint(lambda y, _: -c * y, x, jnp.array([0.0, 1.0]))[1] ** 2,
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "custom_root": root,
    "custom_linear_solve": linear_solve,
}


def apply(staged, x):
    return staged(x)


@pytest.mark.parametrize("use", USES)
def test_one_program_serves_a_sweep_and_computes_what_a_direct_call_does(use):
    f, x, programs = jax.value_and_grad(USES[use]), jnp.array(1.5), set()
    for c in (0.3, 0.0, 1.0, 2.0, 0.5):
        staged = stage_with(c, x, f)
        programs.add(staged.program)
        if c in (0.3, 2.0):
            direct = jax.jit(f, static_argnums=1)(x, c)
            assert_allclose(call_compiled(apply, staged, x), direct, rtol=1e-12)
    assert len(programs) == 1


@pytest.mark.parametrize("use", ["custom_root", "custom_linear_solve"])
def test_an_implicit_function_in_a_closure_is_the_same_program_each_time(use):
    f, x = jax.value_and_grad(USES[use]), jnp.array(1.5)
    a, b, other = (stage_with((), x, lambda x, _, c=c: f(x, c)).program for c in (1.0, 1.0, 2.0))
    assert a == b != other


def test_a_round_exponent_stays_a_literal_until_it_changes():
    x = jnp.array(3.0)
    for p, is_literal in (1.0, True), (1.5, False):
        staged = stage_with(p, x, lambda x, p: 7 * x ** (2 * p))
        assert_allclose(call_compiled(apply, staged, x), 7 * 9**p)
        (power,) = (e for e in jax.make_jaxpr(staged.__call__)(x).eqns if e.primitive.name == "pow")
        assert hasattr(power.invars[1], "val") == is_literal


def test_derivatives_by_traced_args_beside_a_float():
    def solution(t, c):  # where y = 2, so that x = 10 + 2c, if t = 2
        return jaxcg.minimize(lambda x, t, c: (root(x, c) - t) ** 2, 9.0, (t, c)).x

    for c in (0.5, 2.0):
        assert_allclose(jax.value_and_grad(solution)(2.0, c), [10 + 2 * c, 13 + c], rtol=1e-6)


def test_a_module_in_args_is_left_as_it_was():
    from flax import nnx

    rngs = nnx.Rngs(0)
    res = jaxcg.minimize(lambda x, held: (x - held["rngs"].normal()) ** 2, 0.0, {"rngs": rngs})
    assert_allclose(res.x, rngs.normal())
