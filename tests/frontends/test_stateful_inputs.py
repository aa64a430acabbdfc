"""State among the inputs: NNX modules, PRNG keys and Refs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg

pytestmark = pytest.mark.usefixtures("standard_promotion")

X = np.random.default_rng(0).normal(size=(40, 3))
Y = X @ [2, -1, 0.5] + 3


@pytest.fixture
def nnx():
    from flax import nnx

    return nnx


def test_a_shared_param_is_refused_and_the_advice_keeps_it_tied(nnx):
    model = nnx.Sequential(*(nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0)) for _ in range(2)))
    model.layers[1].kernel = model.layers[0].kernel

    def loss(model):
        first, second = (layer.kernel[0, 0] for layer in model.layers)
        return (first - 1) ** 2 + (second - 3) ** 2

    with pytest.raises(ValueError, match=r"are one nnx\.Param.*nnx\.split"):
        jaxcg.minimize(loss, model)
    graph, state = nnx.split(model)
    res = jaxcg.minimize(lambda state: loss(nnx.merge(graph, state)), state)
    assert_allclose(res.fun, 2, rtol=1e-6)  # both are 2


def by_hand(fun, x0):
    solver = jaxcg.Solver(fun)
    return solver.run(solver.step(solver.init(x0)))


def under_jit(fun, x0):
    return jax.jit(lambda x0: jaxcg.minimize(fun, x0))(x0)


@pytest.mark.parametrize(
    ("solve", "training"), [(jaxcg.minimize, False), (under_jit, True), (by_hand, True)]
)
def test_only_the_params_of_a_module_change(nnx, solve, training):
    import chex

    def loss(model):
        norm, dropout, linear = model.layers
        x = X.astype(np.float32)
        return jnp.mean((linear(norm(x))[:, 0] - Y) ** 2) + 0 * dropout(x).sum()

    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.5, rngs=rngs), nnx.Linear(3, 1, rngs=rngs)
    )
    model.train() if training else model.eval()
    before = nnx.clone(model)
    res = solve(loss, model)
    assert res.fun < 1e-8
    rest = nnx.Not(nnx.Param)
    chex.assert_trees_all_equal(nnx.state(res.x, rest), nnx.state(before, rest))
    chex.assert_trees_all_equal(nnx.state(model), nnx.state(before))


@pytest.fixture
def mixed(nnx):
    class Mixed(nnx.Module):
        def __init__(self):
            others = nnx.Cache, nnx.Variable, jnp.array
            self.params = nnx.List([nnx.Param(jnp.zeros(())), nnx.LoRAParam(jnp.zeros(()))])
            self.rest = nnx.List([kind(jnp.zeros(())) for kind in others])

    return Mixed()


@pytest.mark.parametrize("place", ["module", "state", "dict"])
def test_other_variables_pass_through_wherever_they_are(nnx, mixed, place):
    in_dict = {"a": list(mixed.params), "b": list(mixed.rest)[:2]}
    x0 = {"module": mixed, "state": nnx.state(mixed), "dict": in_dict}[place]
    res = jaxcg.minimize(lambda tree: sum((a - 1) ** 2 for a in jax.tree.leaves(tree)), x0)
    assert_allclose(jax.tree.leaves(res.x)[:4], [1, 1, 0, 0])
    if place == "module":
        assert res.x.rest[2] == 0


def test_a_module_without_params_is_refused(mixed):
    with pytest.raises(ValueError, match=r"only an nnx\.Param"):
        jaxcg.minimize(lambda m: m[0][...] ** 2, mixed.rest)


def test_fun_and_jac_see_the_same_random_numbers(nnx):
    def loss(p):
        return jnp.sum((p["w"] - p["rngs"].normal((2,))) ** 2)

    def jac(p):
        return p | {"w": 2 * (p["w"] - p["rngs"].normal((2,)))}

    res = jaxcg.minimize(loss, {"w": jnp.zeros(2), "rngs": nnx.Rngs(0)}, jac=jac)
    assert_allclose(res.x["w"], nnx.Rngs(0).normal((2,)))


def noise(key):
    return jax.random.normal(key.reshape(-1, 2)[-1], (3,))


def denoise(key):
    start = {"w": jnp.zeros(3), "key": key}
    return jaxcg.minimize(lambda p: jnp.sum((p["w"] - noise(p["key"])) ** 2), start).x


@pytest.mark.parametrize("kind", ["one", "stack", "numpy", "jit of vmap"])
def test_raw_keys_pass_through(kind):
    keys = jax.random.split(jax.random.PRNGKey(3), 4)
    key = {"one": keys[0], "numpy": np.asarray(keys)}.get(kind, keys)
    lanes = jax.vmap if kind == "jit of vmap" else lambda f: f
    found = (jax.jit(lanes(denoise)) if kind == "jit of vmap" else denoise)(key)
    assert_array_equal(found["key"], np.asarray(key), strict=True)
    assert_allclose(found["w"], lanes(noise)(key))


def test_what_looks_like_a_key_is_solved_if_nothing_else_is():
    assert_allclose(jaxcg.minimize(lambda x: jnp.sum((x - 0.5) ** 2), np.uint32([1, 2])).x, 0.5)


def test_a_typed_key_in_args():
    key = jax.random.key(0)
    res = jaxcg.minimize(lambda x, key: (x - jax.random.normal(key)) ** 2, 0.0, key)
    assert_allclose(res.x, jax.random.normal(key))


@pytest.mark.parametrize("in_args", [False, True])
def test_reading_a_ref(in_args):
    ref = jax.new_ref(jnp.array([1.0, 2.0]))

    def solve(t):
        def f(x, r=ref):
            return jnp.sum((x - t * r[...] - r[0]) ** 2)

        return jaxcg.minimize(f, jnp.zeros(2), (ref,) * in_args).x

    compiled = jax.jit(solve)
    assert_allclose([solve(2.0), compiled(2.0)], [[3, 5]] * 2)
    ref[1] = 3.0
    assert_allclose([solve(2.0), compiled(2.0)], [[3, 7]] * 2)
    assert_allclose(jax.vmap(solve)(jnp.arange(2.0)), [[1, 1], [2, 4]])
    assert_allclose(jax.jit(jax.jacrev(solve))(2.0), [1, 3])


def test_a_ref_made_from_what_is_differentiated():
    def solve(t):
        ref = jax.new_ref(t)
        return jaxcg.minimize(lambda x: (x - ref[...] ** 2) ** 2, 0.0).x

    assert_allclose(jax.grad(solve)(3.0), 6)


def test_a_solve_that_writes_to_a_ref_runs_but_has_no_derivative():
    calls = jax.new_ref(jnp.int32(0))

    def solve(t):
        def f(x):
            calls[...] += 1
            return jnp.cosh(x - t)

        res = jaxcg.minimize(f, 0.0, beta="hfg")
        return res.x, res.nfev

    for run in solve, jax.jit(solve):
        calls[...] = jnp.int32(0)
        x, nfev = run(1.0)
        assert_allclose(x, 1)
        assert calls[...] == nfev
        with pytest.raises(TypeError, match=r"jax\.Ref.*has_aux=True"):
            jax.grad(run, has_aux=True)(1.0)


def test_reading_a_ref_inside_a_jit():
    ref = jax.new_ref(jnp.array(2.0))

    def solve(t):
        return jaxcg.minimize(jax.jit(lambda x: (x - t * ref[...]) ** 2), 0.0).x

    assert_allclose(jax.jit(jax.vmap(solve))(jnp.arange(3.0)), [0, 2, 4])
    with pytest.raises(TypeError, match=r"args=\(ref\[\.\.\.\],\)"):
        jax.grad(solve)(1.0)
