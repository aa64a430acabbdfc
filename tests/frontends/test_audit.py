"""The audit of a formula, against the directions that it gives on the recorded iterates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg.frontends.audit import audited_minimize
from tests.functions import START, rosenbrock

ITERATIONS = 12


def options(descent, every=ITERATIONS):
    """A rule whose first two terms descend, and whose third makes `g·d₊ = descent g·g`."""
    return dict(
        beta=lambda p: (0.5 * p.gd / p.gg + 0.25, 0.5, (descent + 0.25) * p.gg / p.gy),
        restart=jaxcg.Restart(powell=None, every=every),
        maxiter=ITERATIONS,
    )


@jax.jit
def audited(descent, every=ITERATIONS):
    return audited_minimize(rosenbrock, START, **options(descent, every))


@pytest.mark.parametrize(
    ("descent", "every", "expected"),
    [
        (-0.3, ITERATIONS, (-0.3, 0, 0)),
        # The formula has no part in the first direction, and none leaves the last iterate.
        (3.0, ITERATIONS, (3, ITERATIONS - 1, 0)),
        (0.0, ITERATIONS, (0, ITERATIONS - 1, 0)),
        (np.nan, ITERATIONS, (np.nan, 0, ITERATIONS - 1)),
        (-np.inf, ITERATIONS, (np.nan, 0, ITERATIONS - 1)),
        (3.0, 1, (np.nan, 0, 0)),
    ],
)
def test_the_audit_reports_what_the_formula_gave(descent, every, expected):
    res, audit = audited(descent, every)
    assert res.nit == ITERATIONS
    assert_allclose(audit, expected, atol=1e-9)


def test_the_audit_leaves_the_solve_as_it_is():
    res, plain = audited(-0.3, ITERATIONS)[0], jaxcg.minimize(rosenbrock, START, **options(-0.3))
    assert_allclose(res.x, plain.x, rtol=1e-9)
    assert_array_equal([res.nit, res.nfev, res.status], [plain.nit, plain.nfev, plain.status])


def test_an_audited_solve_is_not_watched():
    with pytest.raises(ValueError, match="no callback"):
        audited_minimize(jnp.sum, START, callback=print)
