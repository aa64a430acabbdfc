"""One solve over four devices, a batch over four devices, and two processes."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxcg
from tests.frontends.test_optax import stepper
from tests.functions import rosenbrock

pytestmark = pytest.mark.cpu("needs several CPU devices")

N = 1024
WEIGHTS, TARGET = np.linspace(1, 50, N), np.linspace(-1, 1, N)


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("i",), axis_types=(kind,))


def split(array, kind=AxisType.Auto):
    return jax.device_put(array, NamedSharding(mesh(kind), P("i")))


def separable(x, weights=WEIGHTS, target=TARGET):
    return jnp.sum(weights * jnp.cosh(x - target))


def collectives(compiled, usual_pass=False):
    lines = compiled.as_text().splitlines()
    if usual_pass:
        lines = [line for line in lines if "descent/while/body/" in line]
    return re.findall(
        r" (all-\w+|collective-permute|reduce-scatter)(?:-start)?\(", "\n".join(lines)
    )


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize(
    "options",
    [
        {"beta": "hfg"},
        {"memory": 0},
        {},
        {"memory": 3},
        {"beta": "hs", "bounds": (-2, 2), "preconditioner": 0.5},
    ],
    ids=str,
)
def test_a_sharded_solve_stays_sharded(kind, options):
    args = [split(a, kind) for a in (np.zeros(N), WEIGHTS, TARGET)]
    with jax.set_mesh(mesh(kind)):
        compiled = (
            jax.jit(lambda x, *a: jaxcg.minimize(separable, x, a, **options)).lower(*args).compile()
        )
        res = compiled(*args)
    assert res.success and res.x.sharding.spec == res.jac.sharding.spec == P("i")
    assert_allclose(res.x, TARGET, atol=1e-7)
    assert set(collectives(compiled)) == {"all-reduce"}
    if options not in ({}, {"memory": 3}):
        assert 1 <= len(collectives(compiled, usual_pass=True)) <= 2


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_few_variables_and_derivatives_without_jit(kind):
    def solve(target):
        return jaxcg.minimize(separable, split(np.zeros(8), kind), (WEIGHTS[:8], target)).x

    with jax.set_mesh(mesh(kind)):
        x, x_dot = jax.jvp(solve, (split(TARGET[:8], kind),), (split(np.ones(8), kind),))
    assert x.sharding.spec == P("i")
    assert_allclose(x, TARGET[:8], atol=1e-7)
    assert_allclose(x_dot, 1)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("beta", ["hfg", "auto"])
def test_optax_state_stays_sharded(kind, beta):
    opt, x0 = jaxcg.cg(beta=beta), split(np.zeros(N), kind)
    with jax.set_mesh(mesh(kind)):
        step, carry = jax.jit(stepper(opt, separable)), (x0, opt.init(x0))
        assert set(collectives(step.lower(carry).compile())) == {"all-reduce"}
        for _ in range(150):
            carry, _ = jax.block_until_ready(step(carry))
    assert all("i" in leaf.sharding.spec for leaf in jax.tree.leaves(carry) if leaf.size >= N)
    assert_allclose(carry[0], TARGET, atol=1e-5)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch(kind):
    starts = split(np.random.default_rng(0).uniform(-2, 2, (16, 2)), kind)
    with jax.set_mesh(mesh(kind)):
        res = jax.jit(jax.vmap(lambda x0: jaxcg.minimize(rosenbrock, x0, beta="hfg")))(starts)
    assert res.x.sharding.spec[0] == "i"
    assert_allclose(res.x, 1, atol=1e-6)


def test_data_parallel_objectives():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(64, 3)), rng.normal(size=64)

    def squares(w, x, y):
        return jnp.sum((x @ w - y) ** 2)

    def by_hand(x, y):
        return jaxcg.minimize(lambda w: jax.lax.psum(squares(w, x, y), "i"), np.zeros(3)).x

    automatic = jaxcg.minimize(squares, np.zeros(3), (split(x), split(y))).x
    manual = jax.jit(jax.shard_map(by_hand, mesh=mesh(), in_specs=P("i"), out_specs=P()))(x, y)
    assert_allclose([automatic, manual], [np.linalg.lstsq(x, y)[0]] * 2, atol=1e-8)

    def total(y):
        return jaxcg.minimize(squares, np.zeros(3), (split(x), y)).x.sum()

    assert_allclose(jax.grad(total)(split(y)), np.linalg.pinv(x).sum(axis=0), atol=1e-8)
    with pytest.raises(NotImplementedError, match="outside shard_map"):
        jax.jacfwd(jax.shard_map(by_hand, mesh=mesh(), in_specs=P("i"), out_specs=P()), 1)(x, y)


@pytest.mark.parametrize(
    "options", [{}, {"beta": "hfg", "line_search": "armijo", "history": True}], ids=str
)
def test_a_problem_per_device_inside_shard_map(options):
    def solve(target):
        return jaxcg.minimize(separable, np.zeros(2), (WEIGHTS[:2], target), **options).x

    sharded = jax.jit(jax.shard_map(solve, mesh=mesh(), in_specs=P("i"), out_specs=P("i")))
    assert_allclose(sharded(np.arange(8.0)), np.arange(8.0), atol=1e-7)
    assert_allclose(
        jax.grad(lambda t: sharded(t) @ t)(np.arange(8.0)), 2 * np.arange(8.0), atol=1e-6
    )


def test_splitting_one_solve_by_hand_is_refused():
    def solve(x0):
        return jaxcg.minimize(lambda x: jax.lax.psum(x @ x, "i"), x0).x

    with pytest.raises(ValueError, match="outside shard_map"):
        jax.jit(jax.shard_map(solve, mesh=mesh(), in_specs=P("i"), out_specs=P("i")))(np.ones(8))


WORKER = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxcg
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
def split(a):
    return jax.make_array_from_callback(a.shape, jax.NamedSharding(mesh, jax.P("i")), a.__getitem__)
x0, w, t = map(split, (np.zeros(1024), np.linspace(1, 50, 1024), np.linspace(-1, 1, 1024)))
res = jaxcg.minimize(lambda x, w, t: jnp.sum(w * jnp.cosh(x - t)), x0, (w, t), beta="hfg")
assert res.success and not res.x.is_fully_addressable
np.save(sys.argv[3], np.concatenate([shard.data for shard in res.x.addressable_shards]))
jax.distributed.shutdown()
"""


def test_two_processes_match_one_device(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    files = [tmp_path / f"{rank}.npy" for rank in range(2)]
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(rank), file])
        for rank, file in enumerate(files)
    ]
    try:
        assert [worker.wait(timeout=120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    alone = jaxcg.minimize(separable, np.zeros(N), beta="hfg").x
    assert_allclose(np.concatenate([np.load(file) for file in files]), alone, atol=1e-8)


def test_constraints_on_a_sharded_solve():
    constraints = [{"type": "ineq", "fun": lambda x: x}, {"type": "eq", "fun": jnp.sum}]
    with jax.set_mesh(mesh(AxisType.Explicit)):
        target = split(np.linspace(1, 2, 8), AxisType.Explicit)
        res = jaxcg.minimize(lambda x: jnp.sum((x - target) ** 2), target, constraints=constraints)
    assert res.success and res.x.sharding.spec == P("i")
    assert_allclose(res.x, 0, atol=1e-7)


def test_inside_shard_map_only_the_constraints_need_differ():
    def solve(most):
        below = {"type": "ineq", "fun": lambda x: most - x}
        return jaxcg.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(1), constraints=below).x

    each = jax.shard_map(solve, mesh=mesh(), in_specs=P("i"), out_specs=P("i"))
    assert_allclose(jax.jit(each)(jnp.arange(4.0)), [0, 1, 2, 2], atol=1e-7)
