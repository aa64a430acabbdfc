"""What programs and checkpoints rely on.

The pinned file may get more names, but never lose one. A change to a stored layout needs a new
format, and a migration to it.
"""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxcg
from tests.functions import bowl

PINNED = Path(__file__).parents[1] / "data" / "interface.txt"


def signature(name, function):
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if p.kind is p.KEYWORD_ONLY else position
        yield f"{name}({place}: {p.name}{'' if p.default is p.empty else f'={p.default!r}'})"


def names():
    yield from (f"RULES[{name}]" for name in jaxcg.RULES)
    yield from (f"Status.{status.name} = {status.value}" for status in jaxcg.Status)
    for name in jaxcg.__all__:
        value = getattr(jaxcg, name)
        yield name
        if name in ("Result", "History", "State", "Products"):
            fields = (
                [f.name for f in dataclasses.fields(value)]
                if name in ("Result", "Products")
                else value._fields
            )
            properties = [
                key for key, member in vars(value).items() if isinstance(member, property)
            ]
            yield from (f"{name}.{key}" for key in [*fields, *properties] if key[0] != "_")
        elif callable(value) and name != "Status":
            yield from signature(name, value)
    for method in ("init", "step", "run", "upgrade"):
        yield from signature(f"Solver.{method}", getattr(jaxcg.Solver, method))


def layouts():
    starts = {
        "hfg": (jaxcg.Solver(bowl, beta="hfg", history=True, maxiter=4).init, 3),
        "memory": (jaxcg.Solver(bowl, memory=2).init, 3),
        "auto, small": (jaxcg.Solver(bowl).init, 31),
        "auto, medium": (jaxcg.Solver(bowl).init, 500_000),
        "auto, bounded": (jaxcg.Solver(bowl, bounds=(0, 1)).init, 201),
        "auto, large": (jaxcg.Solver(bowl).init, 500_001),
        "cg": (jaxcg.cg().init, 3),
    }
    for label, (init, n) in starts.items():
        state = jax.eval_shape(init, jnp.zeros(n))
        # A checkpoint opens only if it has exactly these leaves, so each layout is one line.
        leaves = jax.tree.leaves_with_path(state)
        yield f"{label}: " + " ".join(
            f"{jax.tree_util.keystr(path)}:{leaf.dtype}{list(leaf.shape)}" for path, leaf in leaves
        )


def test_names_signatures_and_stored_layouts_are_kept():
    assert {*names(), *layouts()} == set(PINNED.read_text().splitlines())


LAYERS = [
    {"_checks", "_control", "_precision", "_matmul"},
    {"_xla"},
    {"_vectors", "loop"},
    {"linalg"},
    {"rules", "line_search", "spaces", "metrics", "manifolds"},
    {"certify"},
    {"objective"},
    {"solver"},
    {"checkpoint", "constrained"},
    {"sensitivity"},
    {"frontends"},
    {"__init__"},
    {"problems"},
    {"bench"},
    {"__main__"},
]


def test_imports_point_down():
    root = Path(jaxcg.__file__).parent
    level = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for other in re.findall(r"^from jaxcg\.(\w+)", path.read_text("utf-8"), re.MULTILINE):
            assert level[other] <= level[own], path


def test_importing_is_light():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxcg, jaxcg.bench, jaxcg.problems
assert {key: jax.config.values[key] for key in before} == before
assert not {"matplotlib", "sklearn", "equinox", "flax", "sif2jax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises if a device has been started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
