"""No batch that jaxlib would share among its threads, where it can deadlock, reaches LAPACK."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.manifolds import Stiefel

pytestmark = [
    pytest.mark.cpu("only a CPU has LAPACK"),
    pytest.mark.usefixtures("standard_promotion"),
]

SHARED_FROM = 200_000  # matrices times n³, in jaxlib 0.10


def gaussian(log_variance, y):
    """Least at the logarithm of the mean square, with a curvature of half the count."""
    root = jnp.linalg.cholesky(jnp.exp(log_variance) * jnp.eye(len(y)))
    z = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return z @ z / 2 + jnp.log(jnp.diag(root)).sum()


def batches(function, *args):
    """The shape of the first operand of each call to LAPACK."""
    text = jax.jit(function).lower(*args).as_text()
    shapes = re.findall(r"custom_call @lapack_.*?: \(tensor<([\dx]+)xf", text)
    assert shapes
    return [tuple(map(int, shape.split("x"))) for shape in shapes]


def is_safe(shape):
    return np.prod(shape[:-2]) == 1 or np.prod(shape) * shape[-1] < SHARED_FROM


SOLVES = {
    "errors": lambda y: jaxcg.minimize(gaussian, 0.0, (y,), hess_inv=True),
    "a fit": lambda y: jaxcg.least_squares(lambda v: gaussian(v, y), 0.0),
    "constraints": lambda y: jaxcg.minimize(
        gaussian, 0.0, (y,), constraints={"type": "ineq", "fun": lambda v: 9 - v}
    ),
    "a manifold": lambda y: jaxcg.minimize(
        lambda q: y @ q @ y, jnp.eye(30), manifold=Stiefel(), gtol=1e-6
    ),
}


@pytest.mark.parametrize("solve", SOLVES)
def test_nested_batches_stay_small(solve):
    found = batches(jax.vmap(jax.vmap(SOLVES[solve])), np.ones((10, 4, 30)))
    assert all(map(is_safe, found)), found


@pytest.mark.parametrize("n", [10, 30])
def test_each_lane_keeps_its_answer_and_its_derivative(n):
    ys = np.random.default_rng(0).normal(size=(150, n))

    def solve(y):
        res = SOLVES["errors"](y)
        return res.x, res.stderr

    (x, stderr), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(ys)
    assert_allclose(x, np.log(np.mean(ys**2, axis=1)), atol=1e-7)
    assert_allclose(stderr, (2 / n) ** 0.5, rtol=1e-6)
    assert_allclose(slopes, 2 * ys / np.sum(ys**2, axis=1, keepdims=True), atol=1e-6)


def test_small_or_shared_matrices_are_still_taken_together():
    assert (40, 3, 3) in batches(jax.vmap(SOLVES["errors"]), np.ones((40, 3)))

    def whitened(x, y):
        return jnp.sum(jax.scipy.linalg.solve_triangular(np.eye(50), x - y) ** 2)

    solve = jax.vmap(lambda y: jaxcg.minimize(whitened, np.zeros(50), (y,)))
    assert "tensor<50x8xf64>) ->" in jax.jit(solve).lower(np.ones((8, 50))).as_text()


@pytest.mark.parametrize("solve", ["errors", "constraints"])
def test_a_second_call_compiles_nothing(solve, compiles):
    SOLVES[solve](np.full(4, 2.0))
    compiles.clear()
    assert SOLVES[solve](np.full(4, 3.0)).x == pytest.approx(np.log(9)) and not compiles
