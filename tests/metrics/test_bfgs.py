"""The matrix that "auto" holds for few variables, against the BFGS formula in its product form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcg.metrics.base import CurvaturePair
from jaxcg.metrics.bfgs import BFGS, Matrix

sizes = pytest.mark.parametrize("n", [1, 5, 40])


@jax.jit
def learn_and_apply(memory, s, y, g, scale, reset):
    return BFGS().update_and_apply(memory, CurvaturePair(s, y), reset, g, scale)


def example(n, seed=0):
    """A positive definite matrix, a step with positive curvature, and a gradient."""
    rng = np.random.default_rng(seed)
    a, (s, g) = rng.normal(size=(n, n)), rng.normal(size=(2, n))
    return a @ a.T / n + np.eye(n), s, s * 10 ** rng.uniform(-2, 1, n), g


def bfgs(h, s, y):
    projection = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return projection @ h @ projection.T + np.outer(s, s) / (s @ y)


@sizes
@given(seed=st.integers(0, 999), learnt=st.integers(0, 2), power=st.sampled_from([-250, 0, 250]))
def test_an_update_is_bfgs_on_a_scaled_matrix_at_any_scale(n, seed, learnt, power):
    h, s, y, g = example(n, seed)
    g, size = y - 3 * np.linalg.solve(h, s), 10.0**power  # so the step was a third of H's own
    least, most = (s @ y) / (y @ h @ y), (s @ np.linalg.solve(h, s)) / (s @ y)  # Oren's factors
    expected = bfgs((max(np.sqrt(least * most), 1) if learnt else least) * h, s, y)
    before = Matrix(h / size if learnt else h, jnp.int32(learnt))
    after, z = learn_and_apply(before, s, size * y, size * g, 1 / size, False)
    np.testing.assert_allclose(size * after.inverse_hessian, expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(size * z, expected @ g, rtol=1e-10, atol=1e-10)
    assert after.updates == learnt + 1


@sizes
@pytest.mark.parametrize("factor", [-1, 0, np.inf, np.nan])
def test_a_step_without_positive_curvature_leaves_the_matrix(n, factor):
    h, s, y, g = example(n)
    after, z = learn_and_apply(Matrix(h, jnp.int32(3)), s, factor * y, g, 1.0, False)
    np.testing.assert_array_equal(after.inverse_hessian, h)
    np.testing.assert_allclose(z, h @ g, atol=1e-12)
    assert after.updates == 3


@sizes
def test_forgetting_clears_a_matrix_that_is_not_finite(n):
    h, s, y, g = example(n)
    after, z = learn_and_apply(Matrix(np.nan * h, jnp.int32(3)), s, y, g, 0.5, True)
    np.testing.assert_array_equal(after.inverse_hessian, np.eye(n))
    np.testing.assert_array_equal(z, 0.5 * g)
    assert after.updates == 0
