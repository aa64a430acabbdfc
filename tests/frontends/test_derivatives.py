"""Derivatives of the solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.functions import START, convex, quadratic, random_spd, rosenbrock


def in_args(theta, **options):
    return jaxcg.minimize(
        lambda x, t: (t * x**2 / 2 - x, 3 * x), 0 * theta, (theta,), has_aux=True, **options
    )


def closed_over(theta, **options):
    return jaxcg.minimize(
        lambda x: (theta * x**2 / 2 - x, 3 * x), 0 * theta, has_aux=True, **options
    )


def test_the_reciprocal():
    def outputs(res):  # 1/θ, −1/2θ and 3/θ
        return jnp.stack([res.x, res.fun, res.aux])

    def passed(theta):
        return outputs(in_args(theta))

    def closed(theta):
        return outputs(closed_over(theta, beta="hfg"))

    first, second = np.array([-1 / 4, 1 / 8, -3 / 4]), np.array([1 / 4, -1 / 8, 3 / 4])
    assert_allclose(jax.jvp(passed, (2.0,), (1.0,))[1], first)
    assert_allclose(jax.jacrev(jax.jit(closed))(2.0), first)
    assert_allclose(jax.hessian(passed)(2.0), second)
    assert_allclose(jax.jit(jax.jacrev(jax.jacrev(closed)))(2.0), second)
    assert_allclose(jax.vmap(jax.jacfwd(closed))(jnp.array([2.0, 1.0])), [first, 4 * first])


def test_a_tiny_cotangent_in_float32(float32_mode):
    _, pull = jax.vjp(lambda theta: in_args(theta).x, 2.0)
    assert_allclose(pull(jnp.float32(1e-25))[0], -2.5e-26, rtol=1e-5)


def test_ridge_regression_and_tuning_it():
    from sklearn.datasets import load_diabetes

    x, y = load_diabetes(return_X_y=True)
    y = (y - y.mean()) / y.std()
    train, validating = slice(0, 60), slice(60, None)

    def fitted(log_penalty):
        def loss(w):
            return jnp.sum((x[train] @ w - y[train]) ** 2) + jnp.exp(log_penalty) @ w**2

        return jaxcg.minimize(loss, np.zeros(10), beta="hfg").x

    def closed_form(log_penalty):
        return jnp.linalg.solve(
            x[train].T @ x[train] + jnp.diag(jnp.exp(log_penalty)), x[train].T @ y[train]
        )

    def validation(fit):
        return jax.jit(
            jax.value_and_grad(lambda p: jnp.mean((x[validating] @ fit(p) - y[validating]) ** 2))
        )

    ours, exact, p = validation(fitted), validation(closed_form), jnp.full(10, -4.0)
    start = ours(p)[0]
    for _ in range(30):
        value, gradient = ours(p)
        assert_allclose(gradient, exact(p)[1], atol=1e-7)
        p -= 30 * gradient
    assert value < 0.97 * start


def test_a_pytree_problem_against_finite_differences():
    @jax.jit
    def solution(theta):
        def f(p, data):
            fit = jnp.sum(jnp.cosh(p["u"][data["index"]] - data["target"] * theta[0]))
            return fit + jnp.exp(theta[1] * p["v"]) + jnp.sum((p["u"] - p["v"]) ** 2)

        data = {"index": jnp.array([0, 1, 1, 2]), "target": jnp.arange(4.0) * theta[1]}
        found = jaxcg.minimize(f, {"u": np.zeros(3), "v": 0.0}, (data,), gtol=1e-12).x
        return jnp.append(found["u"], found["v"])

    theta = np.array([0.7, 1.3])
    differences = np.array(
        [(solution(theta + e) - solution(theta - e)) / 2e-5 for e in 1e-5 * np.eye(2)]
    )
    assert_allclose(jax.jacfwd(solution)(theta), differences.T, atol=1e-6)
    assert_allclose(jax.jacrev(solution)(theta), differences.T, atol=1e-6)


def test_complex_parameters():
    a = np.array([[2, 1j], [0.5, 1 - 1j]])

    def outer(solve):
        return lambda b: jnp.real(solve(b) @ jnp.array([1 + 2j, -1j])) + jnp.abs(solve(b)[0])

    def iterative(b):
        # Not by `abs`, whose second derivative at zero is NaN in newer versions of JAX.
        return jaxcg.minimize(lambda z: jnp.vdot(a @ z - b, a @ z - b).real, np.zeros(2, complex)).x

    b, direct = jnp.array([1 + 1j, 2.0]), lambda b: jnp.linalg.solve(a, b)
    assert_allclose(jax.grad(outer(iterative))(b), jax.grad(outer(direct))(b), atol=1e-7)
    assert_allclose(jax.jvp(iterative, (b,), (1j * b,))[1], direct(1j * b), atol=1e-7)


def test_the_start_has_no_effect_and_solver_runs_are_differentiable():
    assert_allclose(jax.jit(jax.jacrev(lambda x0: jaxcg.minimize(rosenbrock, x0).x))(START), 0)
    solver = jaxcg.Solver(lambda x, t: t * x**2 / 2 - x)
    assert_allclose(jax.grad(lambda t: solver.run(solver.init(0.0, t), t).x)(2.0), -0.25)


def test_only_what_is_differentiated_is_paid_for():
    def loops(function):
        return jax.jit(function).lower(2.0).as_text().count("stablehlo.while")

    of_solve = loops(lambda t: in_args(t).x)
    assert loops(jax.grad(lambda t: in_args(t).fun)) == of_solve
    assert loops(jax.grad(lambda t: in_args(t).x)) > of_solve


def test_an_unconverged_lane_alone_gets_nan():
    a, centre = random_spd(0, 5)
    limits = jnp.array([500, 2])

    def solve(centre, maxiter, **options):
        res = jaxcg.minimize(convex, np.zeros(5), (a, centre), maxiter=maxiter, **options)
        return res.x[0], res.fun

    for jacobian in (jax.jacrev, jax.jacfwd):
        x_dot, value_dot = jax.jit(jax.vmap(jacobian(solve), (None, 0)))(centre, limits)
        assert_allclose(x_dot[0], np.eye(5)[0], atol=1e-7)
        assert_allclose(value_dot[0], 0, atol=1e-6)
        assert np.isnan(x_dot[1]).all() and np.isnan(value_dot[1]).all()
    unused = jax.jit(jax.grad(lambda c: jax.vmap(solve, (None, 0))(c, limits)[0][0]))(centre)
    assert_allclose(unused, np.eye(5)[0], atol=1e-7)
    accepted = jax.jit(jax.grad(lambda c: solve(c, 2, approximate_derivatives=True)[0]))(centre)
    assert_allclose(accepted, np.eye(5)[0], atol=1e-7)  # exact here: f depends on x − centre


@pytest.mark.parametrize(
    "options",
    [{"gtol": 0.0}, {"preconditioner": np.geomspace(1, 1e-2, 5)}],
    ids=["precision", "preconditioned"],
)
def test_a_quadratic(options):
    a, b = random_spd(1, 5, condition=1e4)
    assert_allclose(
        jax.jacrev(lambda b: jaxcg.minimize(quadratic, np.zeros(5), (a, b), **options).x)(b),
        np.linalg.inv(a),
        atol=1e-8,
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_flat_directions(dtype):
    def solve(theta):  # only differences matter
        return jaxcg.minimize(
            lambda x: jnp.sum(jnp.cosh(jnp.diff(x) - theta)), np.zeros(4, dtype)
        ).x

    theta = np.array([0.3, -0.7, 1.1], dtype)
    assert_allclose(jax.grad(lambda t: jnp.diff(solve(t)[1::2])[0])(theta), [0, 1, 1], atol=1e-4)
    assert_allclose(np.diff(jax.jacfwd(solve)(theta), axis=0), np.eye(3), atol=1e-4)
    # One variable alone is not determined, so it has no derivative.
    assert np.isnan(jax.grad(lambda t: solve(t)[0])(theta)).all()


def test_an_objective_with_a_custom_vjp():
    @jax.custom_vjp
    def square(r):
        return r * r

    square.defvjp(lambda r: (square(r), r), lambda r, cotangent: (2 * r * cotangent,))
    assert_allclose(jax.grad(lambda t: jaxcg.minimize(lambda x: square(x - 3 * t), 0.0).x)(1.0), 3)


def test_bounds_and_their_derivatives():
    a = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 1.0]])

    def solve(b, lower, upper):
        res = jaxcg.minimize(quadratic, np.zeros(3), (a, b), bounds=(lower, upper))
        return jnp.append(res.x, res.fun)

    # x = (lower, (b₁ − lower) / 2, upper) = (−1, 1, 2), where the gradient is (4, 0, −3).
    for jacobian in (jax.jacfwd, jax.jacrev):
        by_b, by_lower, by_upper = jacobian(solve, (0, 1, 2))(
            jnp.array([-5.0, 1.0, 5.0]), -1.0, 2.0
        )
        assert_allclose(by_b, [[0, 0, 0], [0, 0.5, 0], [0, 0, 0], [1, -1, -2]], atol=1e-7)
        assert_allclose(by_lower, [1, -0.5, 0, 4], atol=1e-7)
        assert_allclose(by_upper, [0, 0, 1, -3], atol=1e-7)


def by_iteration(x, t, index=(0, 1)):
    """Least at √(t² − 1), by way of a loop that JAX cannot differentiate backward."""
    square = x * x + 1

    def far(root):
        return jnp.any(jnp.abs(root * root - square) > 1e-13)

    root = jax.lax.while_loop(far, lambda root: (root + square / root) / 2, square)
    return jnp.sum((root - t[jnp.array(index)]) ** 2), (3 * x, jnp.argmax(x))


def test_an_objective_with_forward_derivatives_only():
    def solve(t):
        jac = jax.jacfwd(lambda *args: by_iteration(*args)[0])
        res = jaxcg.minimize(by_iteration, np.ones(2), (t,), jac=jac, has_aux=True, beta="hs")
        return res.x + res.aux[0]

    t = np.array([2.0, 3.0])
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(jacobian(solve))(t), np.diag(4 * t / np.sqrt(t * t - 1)), atol=1e-6)


def test_a_leaf_that_the_parameter_does_not_reach():
    def solve(t):
        def f(p):
            return (p[0] - t) ** 2 + ((p[1] - 1) ** 2).astype(float)

        return jaxcg.minimize(f, [jnp.zeros(()), jnp.zeros((), np.float32)], beta="fr").x[0]

    assert_allclose(jax.jit(jax.grad(solve))(2.0), 1)


def on_host(x):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.exp, shape, x, vmap_method="expand_dims")


opaque_exp = jax.custom_vjp(on_host)  # its gradient has no derivative in either mode
opaque_exp.defvjp(lambda x: (on_host(x),) * 2, lambda value, cotangent: (cotangent * value,))


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_a_gradient_that_cannot_be_differentiated(dtype, rtol):
    counts, rates = np.array([4, 25], dtype), np.array([3, 0.02], dtype)

    def outputs(rates):
        def f(x):
            return jnp.sum(opaque_exp(rates * x) - counts * rates * x), (2 * x, jnp.argmax(x))

        res = jaxcg.minimize(f, np.zeros(2, dtype), has_aux=True, hess_inv=True, beta="hs")
        return res.x + res.aux[0], res.stderr

    with jax.enable_x64(dtype == np.float64):
        jacobian = jax.jacfwd if dtype == np.float64 else jax.jacrev
        slopes, stderr = jax.jit(jacobian(outputs, has_aux=True))(rates)
    exact = -3 * np.log(counts) / rates**2
    assert_allclose(slopes / exact[:, None], np.eye(2), atol=rtol)
    assert_allclose(stderr, 1 / (rates * np.sqrt(counts)), rtol=rtol)


def test_a_nuisance_behind_stop_gradient():
    """The gradient is right, by the envelope theorem, but autodiff's derivatives of it are not."""

    def cost(x, c, stiffness):
        nuisance = jax.lax.stop_gradient((x[0] + c) / 2)
        return (x[0] - nuisance) ** 2 + (nuisance - c) ** 2 + stiffness * (x[1] - 500) ** 2 / 2

    def solve(c, stiffness):
        res = jaxcg.minimize(cost, np.array([0.0, 500]), (c, stiffness), hess_inv=True, beta="hs")
        return res.x[0], res.stderr[0]

    def everything(stiffness):
        slope, stderr = jax.grad(solve, has_aux=True)(2.0, stiffness)
        return slope, jax.jacfwd(lambda c: solve(c, stiffness)[0])(2.0), stderr

    # A stiff variable hides the false curvature from a comparison in a random direction.
    found = np.array(jax.jit(jax.vmap(everything))(np.array([1e-9, 1e4])))
    assert not np.any(np.abs(found - 1) > 0.01)
    assert found[2, 0] == pytest.approx(1, 1e-3)
