"""Least squares so ill-conditioned that rounding errors in the gradient decide whether CG ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg


def with_spectrum(eigenvalues):
    rng, n = np.random.default_rng(0), len(eigenvalues)
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (n + 50, n))
    return left * np.sqrt(eigenvalues) @ right


@pytest.mark.parametrize(
    ("matrix", "memory"),
    [
        (np.vander(np.linspace(0, 2.5, 30), 9), 0),
        (with_spectrum(np.r_[np.linspace(1, 10, 290), np.geomspace(1e2, 1e9, 10)]), None),
    ],
    ids=["polynomial", "outliers"],
)
def test_ill_conditioned_least_squares_is_solved(matrix, memory):
    def fit(b):
        x0 = np.zeros(matrix.shape[1])
        return jaxcg.minimize(
            lambda x: jnp.sum((matrix @ x - b) ** 2), x0, memory=memory, gtol=1e-5
        )

    targets = np.random.default_rng(1).normal(size=(6, len(matrix)))
    res = jax.lax.map(fit, targets)
    assert res.success.all()
    # The gradient is 2 AᵀA times the error.
    most = 1e-5 * np.abs(np.linalg.pinv(matrix) @ np.linalg.pinv(matrix).T).sum(axis=1) / 2
    assert (np.abs(res.x - np.linalg.lstsq(matrix, targets.T)[0].T) <= most).all()
