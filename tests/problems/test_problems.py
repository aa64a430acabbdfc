"""The test problems, against sif2jax, published values and mathematics."""

import importlib
import importlib.util
import math
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcg import problems
from tests.bench.test_bench import unoptimised_compiles  # noqa: F401

ALL = problems.SUITES["all"]


@pytest.fixture(scope="module")
def cutest():
    """Loads one problem of sif2jax. Its packages are stubbed: they import thousands of problems."""
    spec = importlib.util.find_spec("sif2jax") or pytest.skip("sif2jax is not installed")
    root = Path(spec.origin).parent
    alias = "sif2jax_for_test_problems"
    for package in (
        "",
        "cutest",
        *(f"cutest/_{k}_minimisation" for k in ("unconstrained", "bounded")),
    ):
        stub = types.ModuleType(".".join([alias, *Path(package).parts]))
        stub.__path__ = [str(root / package)]
        sys.modules[stub.__name__] = stub

    def load(name, kind="unconstrained", **options):
        module = importlib.import_module(f"{alias}.cutest._{kind}_minimisation.{name.lower()}")
        problem = getattr(module, name)(**options)
        return (lambda x: problem.objective(x, None)), problem

    yield load
    for name in [name for name in sys.modules if name.startswith(alias)]:
        del sys.modules[name]


def value(fun, x):
    return float(jax.jit(fun)(np.asarray(x, float)))


def point(n, seed=0):
    return np.random.default_rng(seed).uniform(-2, 2, n)


@pytest.mark.parametrize(
    ("name", "theirs"), [("dqdrtic", "DQDRTIC"), ("dixmaanb", "DIXMAANB"), ("ext_wood", "WOODS")]
)
def test_same_function_and_start_as_cutest(cutest, name, theirs):
    fun, reference = cutest(theirs, n=12)
    ours = problems.get(name, 12)
    np.testing.assert_array_equal(ours.x0, reference.y0)
    assert value(ours.fun, point(12)) == pytest.approx(value(fun, point(12)), rel=1e-13)


@pytest.mark.parametrize(
    ("name", "theirs", "options", "blocks"),
    [
        ("ext_rosenbrock", "SROSENBR", {"n": 2}, [[0.3, -1.7], [1.9, 0.4]]),
        ("ext_white_holst", "CUBE", {}, [[0.3, -1.7], [1.9, 0.4]]),
        ("ext_beale", "BEALE", {}, [[0.3, -1.7], [1.9, 0.4]]),
        ("ext_denschnb", "DENSCHNB", {}, [[0.3, -1.7], [1.9, 0.4]]),
        ("ext_himmelblau", "HIMMELBCLS", {}, [[0.3, -1.7], [1.9, 0.4]]),
        ("ext_freudenstein_roth", "FREUROTH", {"n": 2}, [[0.3, -1.7], [1.9, 0.4]]),
        # sif2jax cuts the angle elsewhere, so the two differ in the fourth quadrant.
        ("ext_helical", "HELIX", {}, [[0.3, 1.7, 1], [-1.9, 0.4, 2], [-1, -0.5, -1]]),
    ],
)
def test_extended_function_sums_a_cutest_function(cutest, name, theirs, options, blocks):
    fun, _ = cutest(theirs, **options)
    x = np.ravel(blocks)
    expected = sum(value(fun, block) for block in blocks)
    assert value(problems.get(name, len(x)).fun, x) == pytest.approx(expected, rel=1e-13)


def test_power_is_cutests_under_a_change_of_variables(cutest):
    # CUTEst has (Σ i y²)², and Andrei Σ (i x)².
    fun, reference = cutest("POWER", n=7)
    ours, x = problems.get("power", 7), point(7)
    assert value(ours.fun, x) ** 2 == pytest.approx(value(fun, np.sqrt(np.arange(1, 8)) * x))
    np.testing.assert_array_equal(ours.x0, reference.y0)


def test_nonscomp_is_sif2jaxs_with_its_weight_inverted(cutest):
    # sif2jax has 1/4 for 4, and notes that its gradient is 16 times smaller than CUTEst's.
    fun, reference = cutest("NONSCOMP", "bounded", n=7)
    ours, x = problems.get("nonscomp", 7), point(7)
    first = (x[0] - 1) ** 2
    assert value(ours.fun, x) - first == pytest.approx(16 * (value(fun, x) - first))
    np.testing.assert_array_equal(ours.x0, reference.y0)


def test_fletchcr_shares_cutests_start_and_minimiser(cutest):
    _, reference = cutest("FLETCHCR", n=7)
    ours = problems.get("fletchcr", 7)
    np.testing.assert_array_equal(ours.x0, reference.y0)
    assert value(ours.fun, reference.expected_result) == 0


@pytest.mark.parametrize(
    ("name", "n", "expected"),
    [
        # The classical values, as in Moré, Garbow and Hillstrom's set.
        ("ext_rosenbrock", 4, 2 * 24.2),
        ("ext_freudenstein_roth", 2, 400.5),
        ("ext_helical", 3, 2500),
        ("ext_powell", 4, 215),
        ("ext_wood", 4, 19192),
        # Worked out term by term from the definitions.
        ("ext_white_holst", 2, 100 * 2.728**2 + 2.2**2),
        ("ext_shallow", 2, 36 + 9),
        ("ext_strait", 2, 36 + 900),
        ("ext_beale", 2, 1.3**2 + 1.89**2 + 2.137**2),
        ("ext_himmelblau", 2, 81 + 25),
        ("ext_tridiagonal1", 2, 1 + 1),
        ("ext_bd1", 2, 1.98**2 + (math.exp(-0.9) - 0.1) ** 2),
        ("ext_denschnb", 2, 1 + 1 + 4),
        ("ext_maratos", 2, 1.1 + 100 * 0.22**2),
        ("diagonal4", 2, 50.5),
        ("gen_white_holst", 3, 100 * 2.728**2 + 2.2**2 + 100 * 2.2**2),
        ("gen_tridiagonal1", 3, 2 + 2),
        ("gen_tridiagonal2", 3, 3**2 + 2**2 + 5**2),
        ("gen_quartic", 3, 5 + 5),
        ("wolfe", 3, 0.5**2 + 0.5**2 + 1.5**2),
        ("fletchcr", 3, 200),
        ("raydan1", 3, 0.6 * (math.e - 1)),
        ("hager", 3, 3 * math.e - 1 - 2**0.5 - 3**0.5),
        ("qf1", 3, 3 - 1),
        ("qf2", 3, 3 * 0.75**2 - 0.5),
        ("ext_penalty", 3, 1 + 13.75**2),
        ("ext_qp1", 3, 2 + 2.5**2),
        ("ext_qp2", 3, 2 * (1 - math.sin(1)) ** 2 + 97**2),
    ],
)
def test_value_at_the_start(name, n, expected):
    problem = problems.get(name, n)
    assert value(problem.fun, problem.x0) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("name", ALL)
def test_minimum_is_attained_and_scipy_finds_nothing_lower(name):
    problem = problems.get(name, 12)
    evaluate = jax.jit(jax.value_and_grad(problem.fun))
    found = scipy.optimize.minimize(evaluate, problem.x0, jac=True, method="L-BFGS-B", tol=1e-14)
    if problem.f_min is None:
        assert (name, problem.x_min) == ("gen_tridiagonal1", None)
        return
    assert found.fun >= problem.f_min - 1e-9
    x_min = problem.x_min
    if x_min is None:  # a sum of squares, with a root that has no closed form
        x_min = scipy.optimize.minimize(evaluate, np.full(12, -0.7), jac=True, tol=1e-12).x
    least, gradient = evaluate(x_min)
    assert float(least) == pytest.approx(problem.f_min, rel=1e-12, abs=1e-12)
    np.testing.assert_allclose(gradient, 0, atol=1e-8)


@settings(max_examples=20)
@given(st.sampled_from(["hager", "raydan1", "qf2", "ext_penalty", "ext_qp1"]), st.integers(2, 5000))
def test_minima_that_depend_on_the_size(name, n):
    problem = problems.get(name, n)
    assert value(problem.fun, problem.x_min) == pytest.approx(problem.f_min, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "n", "error", "message"),
    [
        ("ext_wood", 10, ValueError, "ext_wood needs n to be a multiple of 4; got 10. Try 8 or 12"),
        ("ext_helical", 1000, ValueError, "Try 999 or 1002"),
        ("ext_rosenbrock", 1, ValueError, "Try 2"),
        ("dqdrtic", 2, ValueError, "at least 3"),
        ("qf1", 0, ValueError, "must be positive"),
        ("qf1", 10.0, TypeError, "must be an int"),
        ("qf1", True, TypeError, "must be an int"),
        ("ext_rosenbrok", 4, ValueError, "Did you mean 'ext_rosenbrock'"),
    ],
)
def test_bad_requests(name, n, error, message):
    with pytest.raises(error, match=message):
        problems.get(name, n)


def test_suites_have_the_papers_lengths():
    # Armijo and CLCS each name one function that has no definition, and SCG runs Beale's twice.
    lengths = {suite: len(set(names)) for suite, names in problems.SUITES.items()}
    expected = {"kh2": 20, "armijo": 10 - 1, "clcs": 25 - 1, "scg": 15 - 1}
    assert lengths == expected | {"all": 32, "hfg": 32}
    assert set().union(*(problems.SUITES[suite] for suite in expected)) == set(ALL)


@pytest.mark.parametrize("digits", [9, 30, 5000])
def test_a_size_that_cannot_fit_is_refused(digits):
    with pytest.raises(ValueError, match="the limit is 100,000,000"):
        problems.get("ext_wood", 10**digits)
