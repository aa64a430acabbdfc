"""The optax transformations, in the loops and wrappers that people use."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from tests.functions import START, bowl, convex, random_spd, rosenbrock


def stepper(opt, loss, **extra):
    def step(carry, _=None):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, **extra)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return (optax.apply_updates(params, updates), state), value

    return step


def train(opt, loss, params, steps, **extra):
    params = jax.tree.map(jnp.asarray, params)
    return jax.lax.scan(stepper(opt, loss, **extra), (params, opt.init(params)), length=steps)[0]


def two_bowls(p):
    return bowl(p["a"]) + 3 * bowl(p["b"])


TREE = {"a": np.zeros(3), "b": np.full(2, 4.0)}


@pytest.mark.parametrize(
    "options",
    [
        {"beta": "hfg"},
        {"beta": "kh2", "line_search": jaxcg.StrongWolfe(first_trial="same_length")},
        {"beta": "hz", "line_search": "wolfe"},
        {"beta": "prp", "line_search": "armijo"},
        {"beta": "fr", "line_search": "modified_armijo", "restart": jaxcg.Restart(every=3)},
        {"beta": "scg", "line_search": "exact"},
        {"beta": "hs", "memory": 3},
        {"beta": jaxcg.convex_hybrid("hs", "fr")},
    ],
    ids=lambda options: str(options["beta"])[:9],
)
def test_the_loop_takes_the_iterates_of_minimize(options):
    x0 = np.array([-1.2, 1.0, 0.3, 0.8])
    params, _ = train(jaxcg.cg(**options), rosenbrock, x0, 8)
    assert_allclose(params, jaxcg.minimize(rosenbrock, x0, maxiter=8, **options).x, rtol=1e-7)


@pytest.mark.parametrize(
    "opt",
    [
        jaxcg.cg(),
        jaxcg.cg(beta="hz", line_search=optax.scale_by_zoom_linesearch(20, curv_rtol=0.1)),
        jaxcg.cg(beta="prp+", line_search=optax.scale_by_backtracking_linesearch(30)),
        jaxcg.cg(optax.cosine_decay_schedule(0.05, 1000), beta="prp+", line_search=None),
        optax.chain(
            optax.clip_by_global_norm(1.0),
            jaxcg.scale_by_cg("hfg"),
            optax.scale_by_learning_rate(0.05),
        ),
        optax.chain(optax.rmsprop(1.0), jaxcg.scale_by_line_search("armijo")),
        optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0), jaxcg.scale_by_line_search()),
        optax.inject_hyperparams(jaxcg.cg)(learning_rate=1.0, beta="hfg"),
        optax.partition(
            {"a": jaxcg.cg(0.1, beta="hfg", line_search=None), "b": optax.sgd(0.1)},
            {"a": "a", "b": "b"},
        ),
        optax.partition(
            {"all": optax.sgd(0.1), "none": jaxcg.cg(0.1, line_search=None, memory=5)},
            {"a": "all", "b": "all"},
        ),
        optax.apply_if_finite(jaxcg.cg(beta="hfg"), 3),
    ],
    ids=[
        "default",
        "zoom",
        "backtracking",
        "schedule",
        "clip",
        "rmsprop",
        "lbfgs",
        "inject",
        "partition",
        "empty group",
        "finite",
    ],
)
def test_chains_converge_and_then_stay_put(opt, standard_promotion):
    params, _ = train(opt, two_bowls, TREE, 500)
    assert_allclose(np.r_[params["a"], params["b"]], 1, atol=1e-5)


def test_weight_decay_before_it():
    opt = optax.chain(optax.add_decayed_weights(2.0), jaxcg.cg(0.05, beta="hs+", line_search=None))
    i = np.arange(1, 4)
    assert_allclose(train(opt, bowl, np.zeros(3), 300)[0], i / (i + 1), atol=1e-6)


def test_masked_and_tree_map_params():
    mask = {"a": True, "b": False}
    opt = optax.chain(
        optax.masked(jaxcg.cg(0.1, beta="hfg", line_search=None), mask),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
        optax.masked(jaxcg.cg(0.1, line_search=None), {"a": False, "b": False}),
    )
    params, _ = train(opt, two_bowls, TREE, 200)
    assert_allclose(np.r_[params["a"], params["b"]], [1, 1, 1, 4, 4], atol=1e-6)

    opt = jaxcg.cg()
    state = opt.init(TREE)
    marked = optax.tree_map_params(opt, lambda _: "vector", state)
    assert optax.tree.get(marked, "grad") == {"a": "vector", "b": "vector"}
    assert optax.tree.get(marked, "count") == 0


def test_state_is_reused_traced_once_and_donatable():
    import chex

    calls = []

    def loss(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    opt = jaxcg.cg(beta="hfg")

    @chex.assert_max_traces(n=1)
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return params + updates, state

    step, params, trials = jax.jit(step, donate_argnums=1), jnp.array(START), 0
    state = opt.init(params)
    for _ in range(10):
        params, state = step(params, state)
        trials += optax.tree.get(state, "info").num_linesearch_steps
    jax.effects_barrier()
    assert len(calls) == 1 + trials
    assert optax.tree.get(state, "count") == 10 and optax.tree.get(state, "learning_rate") > 0
    assert_allclose(optax.tree.get(state, "value"), rosenbrock(params))


def test_extra_arguments_reach_value_fn_under_vmap():
    a, _ = random_spd(0, 3)
    centres = np.random.default_rng(0).normal(size=(4, 3))
    found = jax.vmap(lambda c: train(jaxcg.cg(), convex, np.zeros(3), 30, a=a, centre=c)[0])(
        centres
    )
    assert_allclose(found, centres, atol=1e-7)


@pytest.mark.parametrize("beta", ["hfg", "auto"])
def test_complex_parameters(beta):
    target = jnp.array([1, 1j])
    params, _ = train(
        jaxcg.cg(beta=beta),
        lambda z: jnp.abs(z - target) ** 2 @ jnp.array([1.0, 5.0]),
        0 * target,
        40,
    )
    assert_allclose(params, target, atol=1e-7)


@pytest.mark.parametrize(
    ("dtype", "scale"), [(jnp.float32, 1e20), (jnp.float32, 1e-20), (jnp.bfloat16, 1.0)]
)
def test_low_precision(dtype, scale):
    params, state = train(jaxcg.cg(beta="hs"), lambda x: scale * bowl(x), jnp.zeros(4, dtype), 30)
    assert params.dtype == optax.tree.get(state, "grad").dtype == dtype
    assert_allclose(params.astype(float), 1, atol=0.02)


def test_noisy_gradients_give_finite_downhill_updates():
    import chex

    gradients = np.random.default_rng(0).normal(size=(60, 5))
    gradients[20], gradients[30, 0], gradients[40], gradients[41] = np.nan, np.inf, 0, gradients[42]
    usable = np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
    for name in jaxcg.RULES:
        opt = jaxcg.cg(0.01, beta=name, line_search=None)

        def step(carry, g, opt=opt):
            updates, state = opt.update(g, carry[1], carry[0])
            return (carry[0] + updates, state), updates

        (_, state), updates = jax.lax.scan(step, (jnp.zeros(5), opt.init(jnp.zeros(5))), gradients)
        chex.assert_tree_all_finite(state)
        assert np.all(np.sum(updates[usable] * gradients[usable], axis=1) < 0), name
        assert_array_equal(updates[~usable], 0)


def test_the_step_is_read_from_the_parameters():
    opt, rng = jaxcg.scale_by_cg("hs"), np.random.default_rng(3)
    g0, g, s = np.array([2.0, 1.0, 0.0]), np.array([0.1, -0.5, 0.7]), -rng.uniform(0.1, 1, 3)
    first, state = opt.update(g0, opt.init(np.zeros(3)), np.zeros(3))
    second, _ = opt.update(g, state, s)
    assert_allclose(first, g0)
    assert_allclose(second, g - g @ (g - g0) / (s @ (g - g0)) * s)


def test_a_bad_batch_does_not_poison_the_search(compiles):
    opt, params = jaxcg.cg(), jnp.zeros(3)
    state = opt.init(params)
    for k, weight in enumerate(jnp.array([1, 1, np.nan] + [1] * 12)):
        if k == 3:
            compiles.clear()
        (params, state), _ = stepper(opt, lambda x, weight: weight * bowl(x), weight=weight)(
            (params, state)
        )
        assert np.isfinite(params).all()
    assert not compiles  # even without jit
    assert_allclose(params, 1, atol=1e-7)


def test_missing_arguments_show_the_right_call():
    g = jnp.ones(2)
    with pytest.raises(ValueError, match=r"opt.update\(grads, state, params\)"):
        jaxcg.cg().update(g, jaxcg.cg().init(g))
    with pytest.raises(TypeError, match=r"needs value, value_fn.*value_fn=loss"):
        jaxcg.cg().update(g, jaxcg.cg().init(g), g, grad=g)
    with pytest.raises(ValueError, match="needs a learning_rate"):
        jaxcg.cg(line_search=None)
    with pytest.raises(TypeError, match="static argument"):
        optax.inject_hyperparams(jaxcg.cg)(memory=3).init(g)


def test_orbax_restores_exactly(tmp_path):
    import chex
    import orbax.checkpoint as ocp

    opt = jaxcg.cg(beta="hs", memory=2, line_search="modified_armijo")
    step = jax.jit(stepper(opt, rosenbrock))
    start = carry = (jnp.array(START), opt.init(jnp.array(START)))
    for _ in range(5):
        carry, _ = step(carry)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", start)
    for _ in range(5):
        carry, restored = step(carry)[0], step(restored)[0]
    chex.assert_trees_all_equal(carry, restored)


X = np.linspace(-1, 1, 20, dtype=np.float32)[:, None]


def test_trains_a_flax_nnx_model(standard_promotion, float32_mode):
    from flax import nnx

    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, jaxcg.cg(beta="hfg"), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(X) - X**2) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _ = nnx.split(model)
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(200):
        step(model, optimizer)
    assert loss(model) < 2e-3


def test_trains_an_equinox_model(standard_promotion, float32_mode):
    import equinox as eqx

    params, rest = eqx.partition(
        eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(X) - X**2) ** 2)

    assert loss(train(jaxcg.cg(), loss, params, 100)[0]) < 1e-4


def test_runs_in_optimistix(standard_promotion):
    import optimistix

    solver = optimistix.OptaxMinimiser(jaxcg.cg(beta="hfg"), rtol=1e-10, atol=1e-10)
    found = optimistix.minimise(lambda x, _: rosenbrock(x), solver, jnp.array(START), max_steps=500)
    assert_allclose(found.value, 1, atol=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 2e-38])
def test_memory_recovers_from_a_gradient_that_it_cannot_use(bad):
    # After a long step, the tiny gradient shows a curvature whose inverse overflows.
    opt = jaxcg.scale_by_cg(memory=5)
    state = opt.init(np.zeros(3, np.float32))
    for x, g in [(0, -2e-38), (1e6, bad), (1e6, 5)]:
        x, g = np.full(3, x, np.float32), np.full(3, g, np.float32)
        update, state = opt.update(g, state, x)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((update, state)))
    assert_allclose(update, 3**-0.5, rtol=1e-6)  # the gradient, at unit length


@pytest.mark.parametrize("make", [optax.lbfgs, jaxcg.cg])
@pytest.mark.parametrize("keyword", ["wieght", "for_the_first_link"])
def test_a_keyword_that_value_fn_lacks_is_refused_as_in_optax(make, keyword, standard_promotion):
    def loss(x, weight=1.0):
        return weight * bowl(x)

    first = optax.GradientTransformationExtraArgs(
        lambda _: (), lambda updates, state, params, for_the_first_link=0, **_: (updates, state)
    )
    opt, x = optax.chain(first, make()), jnp.zeros(2)
    given = {"value": loss(x), "grad": jax.grad(loss)(x), "value_fn": loss, keyword: 2.0}
    with pytest.raises(TypeError, match=f"Unexpected keyword.*{keyword}"):
        opt.update(given["grad"], opt.init(x), x, **given)
