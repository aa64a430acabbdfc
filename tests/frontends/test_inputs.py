"""Inputs as people write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxcg
from tests.functions import START, bowl, rosenbrock

both_rules = pytest.mark.parametrize("beta", ["auto", "hfg"])


@pytest.mark.parametrize(
    "x0", [[0, 0], (0.0, 0), np.zeros(2), np.zeros(2, int), jnp.zeros(2, jnp.int32)], ids=repr
)
def test_numbers_reach_fun_as_one_float_array(x0):
    res = jaxcg.minimize(bowl, x0)
    assert res.success and res.x.dtype == np.float64
    assert_allclose(res.x, 1)


def test_a_list_is_still_one_array_under_jit():
    assert_allclose(jax.jit(lambda x0: jaxcg.minimize(bowl, x0).x)([0.0, 0.0]), [1, 1])


def test_a_python_number_and_a_value_of_shape_one():
    assert_allclose(jaxcg.minimize(lambda x: jnp.reshape((x - 3) ** 2, (1,)), 0).x, 3)


@both_rules
def test_mixed_empty_and_missing_leaves(beta):
    x0 = {"a": jnp.zeros(2, jnp.float32), "b": jnp.zeros(3), "c": jnp.zeros((0, 2)), "d": None}
    res = jaxcg.minimize(lambda p: bowl(p["a"]).astype(float) + bowl(p["b"]), x0, beta=beta)
    assert res.success
    for tree in (res.x, res.jac):
        assert jax.tree.map(jax.typeof, tree) == jax.tree.map(jax.typeof, x0)
    assert_allclose(np.r_[res.x["a"], res.x["b"]], 1, atol=1e-4)


@both_rules
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_sums_do_not_overflow_or_stall(beta, dtype):
    # g·g is about 4e7 here: past float16's range, and past where bfloat16 can add to it.
    weights = jnp.linspace(50, 150, 1000, dtype=jnp.float32)
    res = jaxcg.minimize(
        lambda x: jnp.sum(weights * (x.astype(jnp.float32) - 1) ** 2),
        jnp.zeros(1000, dtype),
        beta=beta,
    )
    assert res.success and res.x.dtype == dtype
    assert_allclose(res.x.astype(float), 1, atol=0.03)


@pytest.mark.parametrize("options", [{}, {"beta": "hfg"}, {"memory": 3}, {"line_search": "exact"}])
def test_complex_variables(options):
    def f(z):
        return jnp.sum(jnp.array([1.0, 7.0]) * jnp.abs(z - jnp.array([1, 1j])) ** 2)

    res = jaxcg.minimize(f, jnp.array([3 - 1j, 2j]), **options)
    assert res.success
    assert_allclose(res.x, [1, 1j], atol=1e-7)


def test_complex_gradients_follow_jax():
    def f(z):
        return jnp.abs(z - (1 + 2j)) ** 4

    res = jaxcg.minimize(f, 0j, jac=jax.grad(f), maxiter=1)
    assert res.fun < f(0j)
    assert_allclose(res.jac, jax.grad(f)(res.x))


def test_an_equinox_module(standard_promotion):
    import equinox as eqx

    class Model(eqx.Module):
        weight: jax.Array
        power: float = 2.0
        steps: jax.Array = eqx.field(default_factory=lambda: jnp.array(3))
        activation: object = jnp.tanh

    def loss(model):
        return jnp.sum(jnp.abs(model.activation(model.weight) - 0.5) ** model.power) * model.steps

    for solve in (jaxcg.minimize, eqx.filter_jit(jaxcg.minimize)):
        found = solve(loss, Model(jnp.zeros(2))).x
        assert_allclose(found.weight, np.arctanh(0.5))
        assert (found.power, found.steps, found.activation) == (2.0, 3, jnp.tanh)
        assert found.steps.dtype == np.int64


def test_strings_and_flags_in_x0_pass_through():
    x0 = {"w": np.zeros(2), "b": 0, "name": "fit", "flag": True}
    found = jaxcg.minimize(lambda p: bowl(p["w"]) + (p["b"] - 2) ** 2, x0).x
    assert found["name"] == "fit" and found["flag"] is True
    assert_allclose(found["b"], 2)


def test_many_small_leaves_keep_their_places():
    targets = {f"k{i}": np.full((i % 3, 2) if i % 2 else (), i / 10) for i in range(40)}

    def loss(p):
        return sum(jnp.sum((p[key] - target) ** 2) for key, target in targets.items())

    res = jaxcg.minimize(loss, jax.tree.map(np.zeros_like, targets), bounds=(None, 3.0))
    jax.tree.map(lambda a, b: assert_allclose(a, np.minimum(b, 3), atol=1e-7), res.x, targets)


def test_args_as_in_scipy():
    data = np.array([1.0, 2.0])
    assert_allclose(jaxcg.minimize(lambda x, d: jnp.sum((x - d) ** 2), [0, 0], args=data).x, data)

    def f(x, mode, transform, count, weight, data):
        assert mode == "square"
        target = transform(np.log(data)[:count])  # NumPy on data, and an int as a size
        return jnp.sum((x - target) ** 2) * (weight if weight > 0 else 1)

    res = jaxcg.minimize(f, [0, 0], args=("square", np.exp, 2, 0.5, np.array([1.0, 2.0, 3.0])))
    assert_allclose(res.x, data)


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (lambda x: x**2, {}, r"shape \(2,\).*jnp.sum"),
        (lambda x: jnp.sum(x.astype(complex)), {}, "complex.*jnp.real"),
        (lambda x: (x @ x, x), {}, "pair.*has_aux=True"),
        (lambda x: None, {}, "None"),
        (lambda x: x @ x, {"has_aux": True}, r"must return \(value, aux\)"),
        (lambda x: x @ x, {"jac": True}, r"must return \(value, gradient\)"),
        (lambda x: x @ x, {"jac": lambda x: x[:1]}, "jac must be shaped like x0"),
        (bowl, {"jac": "2-point"}, "jac must be"),
        (bowl, {"beta": "hgf"}, "Did you mean 'hfg'"),
        (bowl, {"beta": 0.5}, "beta must be"),
        (bowl, {"beta": lambda p: None}, "must return a real scalar"),
        (bowl, {"line_search": "wolf"}, "Did you mean 'wolfe'"),
        (bowl, {"line_search": jaxcg.Armijo}, "line_search must be"),
        (bowl, {"restart": 5}, "restart must be"),
        (bowl, {"gtol": -1.0}, "gtol"),
        (bowl, {"gtol": np.nan}, "gtol"),
        (bowl, {"maxiter": -1}, "maxiter"),
        (bowl, {"maxiter": 2.5}, "maxiter"),
        (bowl, {"maxfev": 0}, "maxfev"),
        (bowl, {"norm": 0.5}, "norm"),
        (bowl, {"memory": -1}, "memory"),
        (bowl, {"callback": 3}, "callback"),
        (bowl, {"history": True, "maxiter": 10**9}, "10,000,000"),
        (bowl, {"preconditioner": np.array([1.0, -1.0])}, "positive"),
        (bowl, {"preconditioner": np.eye(2)}, "preconditioner must be"),
        (bowl, {"preconditioner": lambda g: g[:1]}, "preconditioner must return"),
        ("bowl", {}, "fun must be"),
        (bowl, {"method": "CG"}, r"no method=.*beta='prp\+'"),
        (bowl, {"tol": 1e-8}, "gtol=1e-08"),
        (
            bowl,
            {"options": {"maxfun": 9, "disp": True, "eps": 1}},
            "maxfev=9, progress=True.*'eps'",
        ),
        (bowl, {"hessp": abs, "tol": 1}, "(?s)preconditioner=.*gtol="),
        (bowl, {"max_iter": 3}, "unexpected keyword argument 'max_iter'"),
        (bowl, {"maxiter": 10**400}, "maxiter.*64 bits"),
    ],
)
def test_mistakes_are_named(fun, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(fun, START, **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jaxcg.StrongWolfe(c1=0.4, c2=0.1), "c1 must be below c2"),
        (lambda: jaxcg.Wolfe(c2=1.0), "c2"),
        (lambda: jaxcg.minimize(bowl, START, (), "BFGS"), "no method="),
        (lambda: jaxcg.Solver(bowl, tol=0.1), "gtol=0.1"),
        (lambda: jaxcg.minimize(bowl, jax.new_ref(jnp.zeros(2))), r"ref\[\.\.\.\]"),
        (lambda: jaxcg.Armijo(c1=0.6), "c1"),
        (lambda: jaxcg.Armijo(first_trial="two"), "first_trial"),
        (lambda: jaxcg.ModifiedArmijo(key=0), "key"),
        (lambda: jaxcg.Restart(every=0), "every"),
        (lambda: jaxcg.Restart(every=10**12), "every"),
        (lambda: jaxcg.Restart(powell=-1), "powell"),
        (lambda: jaxcg.convex_hybrid("hs", "ff"), "Unknown b"),
        (lambda: jaxcg.minimize(bowl, {"name": "x"}), "x0 holds no numbers"),
    ],
)
def test_bad_options_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_numpy_inside_fun_points_to_jax_numpy():
    with pytest.raises(TypeError, match=r"jax\.numpy") as caught:
        jaxcg.minimize(lambda x: np.sum(np.sin(x)), START)
    assert isinstance(caught.value.__cause__, jax.errors.TracerArrayConversionError)


def test_names_take_any_case_and_equal_their_functions():
    rules = ("hfg", "HFG", jaxcg.RULES["hfg"])
    assert len({int(jaxcg.minimize(rosenbrock, START, beta=beta).nfev) for beta in rules}) == 1


@pytest.mark.parametrize("sequence", [list, tuple])
def test_a_gradient_as_a_sequence_of_scalars(sequence):
    def f(x):
        return (x[0] - 1) ** 2 + (x[1] + 2) ** 2

    def jac(x):
        return sequence([2 * (x[0] - 1), 2 * (x[1] + 2), 0])

    assert_allclose(jaxcg.minimize(f, [3, 3, 3], jac=jac).x, [1, -2, 3])
    assert_allclose(jaxcg.minimize(lambda x: (f(x), jac(x)), [3, 3, 3], jac=True).x, [1, -2, 3])


def test_a_scalar_gradient_for_one_variable():
    assert_allclose(jaxcg.minimize(lambda x: (x - 2) ** 2, [0], jac=lambda x: 2 * x[0] - 4).x, [2])


def test_forward_derivatives_only():
    def f(x, count):
        return jax.lax.fori_loop(0, count, lambda i, total: total + (x - i.astype(float)) ** 2, 0.0)

    with pytest.raises(ValueError, match=r"jac=jax\.jacfwd\(fun\)") as caught:
        jax.jit(lambda count: jaxcg.minimize(f, 0.0, count))(4)
    assert "Reverse-mode" in str(caught.value.__cause__)
    assert_allclose(
        jax.jit(lambda count: jaxcg.minimize(f, 0.0, count, jac=jax.jacfwd(f)).x)(4), 1.5
    )


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "product",
    [
        lambda a, x: a @ x,
        lambda a, x: x @ a,
        lambda a, x: x * a,
        lambda a, x: x - a,
        lambda a, x: jnp.dot(a, x),
        lambda a, x: jnp.einsum("ij,j", a, x),
        lambda a, x: jnp.asarray(a) @ x,
        lambda a, x: jax.jit(jnp.matmul)(a, x),
    ],
)
def test_a_scipy_sparse_matrix_points_to_jaxs(kind, product):
    a = kind(np.eye(2))
    with pytest.raises(TypeError, match=r"jax\.experimental\.sparse"):
        jaxcg.minimize(lambda x, data: jnp.sum(product(data["a"], x)), START, {"a": a})
    with pytest.raises(TypeError, match=r"jax\.experimental\.sparse"):
        jaxcg.minimize(lambda x: jnp.sum(product(a, x)), START)


def test_sparse_matrices_that_work(standard_promotion):
    a = scipy.sparse.csr_array([[2.0, 0], [1, 4]])
    res = jaxcg.minimize(lambda x, a: jnp.sum((a @ x - 1) ** 2), START, BCOO.from_scipy_sparse(a))
    assert_allclose(res.x, [0.5, 0.125])
    res = jaxcg.minimize(lambda x, a: jnp.sum((a.toarray() @ x - 1) ** 2) / a.shape[0], START, a)
    assert_allclose(res.x, [0.5, 0.125])
    with pytest.raises(TypeError, match=r"Use jax\.numpy"):
        jaxcg.minimize(lambda x, a: np.sin(a.toarray() @ x)[0], START, a)
