"""Matrix products keep all their bits on a GPU, unless the user has chosen otherwise."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

ROWS = 37  # tells the user's products from the solver's


def precisions(function):
    """Of the user's products, in the program lowered for CUDA."""
    lowered = jax.jit(function).trace(np.ones((ROWS, 3), np.float32))
    text = lowered.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line and f"<{ROWS}x" in line]
    return {"".join(re.findall(r"precision = \[(\w+)", line)) or "DEFAULT" for line in products}


@jax.jit
def misfit(w, a):
    return jnp.sum(jnp.cosh(a @ w - 1))


def solution(a, fun=misfit, **options):
    return jaxcg.minimize(fun, jnp.zeros(3), (a,), **options).x


def stepped(a):
    solver = jaxcg.Solver(misfit, beta="fr", line_search="armijo")
    return solver.run(solver.step(solver.init(jnp.zeros(3), a), a), a).x


def with_own_functions(a):
    def precondition(g):
        return a.T @ (a @ g)

    return solution(a, jac=jax.grad(misfit), preconditioner=precondition, line_search="exact")


@pytest.mark.parametrize(
    "function",
    [solution, stepped, with_own_functions, jax.hessian(lambda a: solution(a, beta="fr").sum())],
)
def test_products_are_taken_at_the_highest_precision(function, float32_mode):
    assert precisions(function) == {"HIGHEST"}


def test_the_users_choice_stands(float32_mode):
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(jax.grad(lambda a: solution(a).sum())) == {"HIGH"}

    def quick(w, a):
        return jnp.sum(jnp.cosh(jnp.matmul(a, w, precision="default") - 1))

    assert precisions(lambda a: solution(a, quick)) == {"DEFAULT"}


def test_products_outside_the_solve_are_left_alone(float32_mode):
    assert precisions(lambda a: a @ solution(a)) == {"HIGHEST", "DEFAULT"}
