"""Objectives with known minima, shared by the tests."""

import jax.numpy as jnp
import numpy as np

START = np.array([-1.2, 1.0])


def rosenbrock(x):
    """Least at ones."""
    a, b = x[::2], x[1::2]
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


def bowl(x):
    """Σ i (xᵢ − 1)², least at ones."""
    return jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) * (x - 1) ** 2)


def quadratic(x, a, b):
    """Least where a x = b."""
    return x @ a @ x / 2 - b @ x


def convex(x, a, centre):
    """Strictly convex but not quadratic; least at `centre`."""
    r = x - centre
    return r @ a @ r / 2 + jnp.sum(jnp.sqrt(1 + r**2) - 1)


def random_spd(seed, n, condition=100.0):
    """A symmetric positive definite matrix, and a vector."""
    rng = np.random.default_rng(seed)
    q, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return (q * np.geomspace(1, condition, n)) @ q.T, rng.normal(size=n)
