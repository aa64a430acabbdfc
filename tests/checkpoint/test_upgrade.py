"""What any release stored opens, whole."""

import functools
import json
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from jaxcg.checkpoint import unpickle
from tests.frontends.test_optax import stepper
from tests.functions import START, bowl, rosenbrock

DATA = Path(__file__).parents[1] / "data"
PICKLED = {"dense": {}, "pairs": {"memory": 2, "history": True, "maxiter": 99}, "diagonal": {}}


def listed(name, release):
    """The leaves, by `keystr`, of a state that a release wrote in the middle of a solve."""
    return json.loads((DATA / f"states-{release}.json").read_text())[name]


def raw(name, release):
    """Those leaves in nested dicts, as orbax restores them."""
    tree = {}
    for path, leaf in listed(name, release).items():
        *parents, key = re.findall(r"\w+", path)
        functools.reduce(lambda node, k: node.setdefault(k, {}), parents, tree)[key] = np.array(
            leaf
        )
    return tree


def pickled(name, release="0.2"):
    return unpickle((DATA / f"states-{release}.pickle").read_bytes())[name]


@pytest.fixture
def through_orbax(tmp_path):
    import orbax.checkpoint as ocp

    def save_and_restore(state, target=None):
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "state", state, force=True)
            checkpointer.wait_until_finished()
            return checkpointer.restore(tmp_path / "state", target)

    return save_and_restore


def assert_same(a, b):
    jax.tree.map(functools.partial(assert_array_equal, strict=True), a, b)


@pytest.mark.parametrize("beta", ["auto", "hfg"])
def test_a_stored_solve_goes_on(beta):
    solver = jaxcg.Solver(rosenbrock, beta=beta)
    state = solver.upgrade(raw(beta, "0.1"), START)
    res = solver.run(state)
    assert state.nit == 8 and res.success
    assert_allclose(res.x, 1, atol=1e-6)


def test_a_stored_solve_with_a_fitted_diagonal_goes_on():
    solver = jaxcg.Solver(lambda x: jnp.sum(np.geomspace(1, 1e8, 201) * (x - 1) ** 2))
    state = solver.upgrade(raw("diagonal", "0.2"), np.zeros(201))
    res = solver.run(state)
    assert state.nit == 30 and res.success and res.nit < 200  # plain CG needs about √1e8
    assert_allclose(res.x, 1, atol=1e-5)


def test_a_stored_solve_keeps_a_few_leaves_apart():
    solver = jaxcg.Solver(lambda p: rosenbrock(jnp.append(p["a"], p["b"])), memory=3)
    state = solver.upgrade(raw("leaves", "0.2"), {"a": 0.0, "b": np.zeros((1, 3))})
    assert [leaf.shape for leaf in state.direction.memory.s] == [(3,), (3, 1, 3)]
    assert_same(solver.step(state, iterations=0), state)
    res = solver.run(state)
    assert state.nit == 8 and res.success
    assert_allclose(np.append(res.x["a"], res.x["b"]), 1, atol=1e-6)


def test_a_stored_solve_that_optimised_statistics_and_a_key_opens(standard_promotion):
    from flax import nnx

    def loss(p):
        return jnp.sum(jnp.cosh(p["norm"](jnp.arange(3.0)[:, None]) - 2))

    norm = nnx.BatchNorm(1, use_running_average=True, param_dtype=float, rngs=nnx.Rngs(0))
    solver, stored = jaxcg.Solver(loss, beta="hs"), raw("statistics", "0.2")
    with pytest.raises(ValueError, match="does not fit"):
        solver.upgrade(stored, {"norm": norm, "key": jax.random.PRNGKey(1)})
    norm.mean, norm.var = nnx.Param(norm.mean[...]), nnx.Param(norm.var[...])
    state = solver.upgrade(stored, {"norm": norm, "key": jax.random.PRNGKey(1).astype(float)})
    assert state.nit == 2
    assert_allclose(solver.run(state).fun, 3)  # cosh is least at 1


def test_stored_optax_state_goes_on():
    opt, leaves = jaxcg.cg(beta="hfg"), listed("cg", "0.1")
    carry = jax.tree.map_with_path(
        lambda path, leaf: jnp.asarray(leaves.pop(jax.tree_util.keystr(path)), leaf.dtype),
        (START, opt.init(START)),
    )
    assert not leaves
    for link, start in (opt, carry), (jaxcg.cg(memory=2), pickled("cg")):
        (x, _), _ = jax.lax.scan(stepper(link, rosenbrock), start, length=200)
        assert_allclose(x, 1, atol=1e-6)


@pytest.mark.parametrize("release", ["0.2", "format-2"])
@pytest.mark.parametrize("name", PICKLED)
def test_pickled_states_go_on_whole(name, release):
    solver, old = jaxcg.Solver(rosenbrock, **PICKLED[name]), pickled(name, release)
    state = solver.upgrade(old, np.zeros_like(old.x))
    assert_same(
        *(
            (s.x, s.jac, s.control[:4], s.history, s.direction.d, s.direction.memory[:-1])
            for s in (state, old)
        )
    )
    res = solver.run(state)
    assert state.nit == 5 and res.success
    assert_allclose(res.x, 1, atol=1e-6)


def test_what_format_1_kept_in_other_fields_gets_its_own():
    old = raw("diagonal", "0.2")
    old["direction"]["memory"]["learnt"] = np.int32(7 + 3 * 2**25 + 2**29)
    old["control"] |= {"drift": -1.0, "status": int(Status.FTOL_REACHED)}
    old["control"]["watch"] |= {"size": 0.25, "failures": 1 + 2 * 2**8 + 3 * 2**16}
    old["control"]["search"]["origin"]["step"] = 0.5
    state = jaxcg.Solver(bowl).upgrade(old, np.zeros(201))
    control, test = state.control, state.control.test
    assert state.direction.memory.adoption == (7, 3, True)
    assert control.estimate == (0, True, 0.5) and control.search.origin.step == 0
    assert (control.progress.failures, test.fruitless, test.cause) == (1, 2, 3)
    assert (test.small_step, test.decrement) == (0.25, 0)


def test_the_old_ways_name_upgrade(through_orbax):
    solver, old = jaxcg.Solver(rosenbrock), pickled("dense")
    with pytest.raises(TypeError, match=r"solver\.upgrade"):
        solver.run(old)
    with pytest.raises(pickle.UnpicklingError, match=r"solver\.upgrade"):
        pickle.loads(b"cjaxcg.solver.state\nState\n.")  # as a pickle of 0.2.0 begins
    with pytest.raises(ValueError, match="use_Solver_upgrade"):
        through_orbax(old, target=solver.upgrade(old, old.x))


def test_upgrade_refuses_what_it_cannot_open_whole():
    solver, state = jaxcg.Solver(rosenbrock), pickled("dense", "format-2")
    with pytest.raises(TypeError, match="takes a Solver's state"):
        solver.upgrade({"x": state.x}, state.x)
    with pytest.raises(ValueError, match="later release"):
        solver.upgrade(state._replace(format=dict.fromkeys(state.format, 3)), state.x)
    with pytest.raises(ValueError, match="does not fit"):
        solver.upgrade(state, np.zeros(state.x.size + 1))
    with pytest.raises(ValueError, match="does not fit"):
        jaxcg.Solver(rosenbrock, memory=3).upgrade(state, state.x)


def test_what_is_not_optimised_is_restored_too():
    def start(seed):
        return {"w": START, "key": jax.random.key(seed), "mask": np.array([seed > 0]), "name": "a"}

    solver = jaxcg.Solver(lambda p: rosenbrock(p["w"]))
    old = pickled("dense")
    old = old._replace(x=start(1) | {"w": old.x}, jac={"w": old.jac})
    x = solver.upgrade(old, start(0)).x
    assert x["key"] == jax.random.key(1) and x["mask"] and x["name"] == "a"


def test_a_batch_of_states_is_upgraded_under_vmap():
    solver, old = jaxcg.Solver(rosenbrock), pickled("dense")

    def twice(tree):
        return jax.tree.map(lambda leaf: np.stack([leaf, leaf]), tree)

    batch = jax.vmap(lambda old: solver.upgrade(old, old.x))(twice(old))
    assert_same(batch, twice(solver.upgrade(old, old.x)))


def test_a_state_keeps_more_pairs_than_a_new_solve_would():
    old = jax.eval_shape(lambda: pickled("pairs"))
    (n,), shape = old.x.shape, lambda *shape: jax.ShapeDtypeStruct(shape, float)
    memory = old.direction.memory._replace(
        s=[shape(2000, n)], y=[shape(2000, n)], r_inverse=shape(2000, 2000)
    )
    old = old._replace(direction=old.direction._replace(memory=memory), history=None)
    solver = jaxcg.Solver(rosenbrock, memory=2000)
    assert jax.eval_shape(solver.init, old.x).direction.memory.r_inverse.shape == (1000, 1000)
    assert jax.eval_shape(solver.upgrade, old, old.x).direction.memory.s[0].shape == (2000, n)


def test_a_solve_keeps_its_method_when_the_data_grow(through_orbax):
    def fun(x, a):
        return jnp.sum((a @ x - 1) ** 2), a @ x - 1

    a, x0 = np.random.default_rng(0).normal(size=(400, 40)), np.zeros(40)
    solver = jaxcg.Solver(fun, has_aux=True, gtol=1e-8)
    few = solver.init(x0, a[:5])
    assert jax.eval_shape(solver.init, x0, a).direction.memory.r_inverse.shape == (40, 40)
    with pytest.raises(ValueError, match=r"solver\.upgrade"):
        solver.run(few, a)
    state = solver.upgrade(through_orbax(few), x0, a)
    assert_array_equal(state.aux, np.full(400, -1))
    res = solver.run(state, a)
    assert res.success and res.metric == "diagonal"
    assert_allclose(res.x, np.linalg.lstsq(a, np.ones(400))[0], atol=1e-8)


def test_an_equinox_model_is_stored_as_arrays_and_comes_back_whole(through_orbax):
    import equinox as eqx

    def model(seed):
        return eqx.nn.MLP(2, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(seed))

    solver = jaxcg.Solver(lambda m: jnp.sum((m(jnp.ones(2)) - 1) ** 2), gtol=1e-8)
    state = jax.jit(solver.step)(solver.init(model(0)))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))
    assert_allclose((state.x(jnp.ones(2)) - 1) ** 2, state.fun)
    assert_same(through_orbax(state, target=solver.init(model(1))), state)
    restored = solver.upgrade(through_orbax(state), model(1))
    assert_same(restored, state)
    assert_allclose(solver.run(restored).x(jnp.ones(2)), 1)
