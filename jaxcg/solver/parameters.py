"""A result's variables as named parameters: in a table, and in functions of them."""

import html
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg._xla.products import matmul


class Row(NamedTuple):
    name: str
    value: str
    error: str
    note: str


def name_of(path: tuple[Any, ...], index: tuple[int, ...] = ()) -> str:
    """Such as `mass`, `peak.width`, `layers[0].bias[3]` or, with no key to go by, `x[3]`."""
    name = ""
    for key in path:
        word = getattr(key, "key", getattr(key, "name", None))
        name += f".{word}" if isinstance(word, str) else f"[{getattr(key, 'idx', word)}]"
    name += f"[{', '.join(map(str, index))}]" if index else ""
    return name[1:] if name.startswith(".") else "x" + name


def flattened(x: Tree, jac: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """The leaves that have a gradient as one vector, in `cov`'s order; and the way back."""
    leaves, structure = jax.tree.flatten(x)
    own = {i: leaves[i] for i, g in enumerate(structure.flatten_up_to(jac)) if g is not None}

    def rebuilt(flat: Array) -> Tree:
        new = vectors.from_real_vector(flat, own)
        return structure.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves))

    return vectors.to_real_vector(own, vectors.scalar_dtype(own)), rebuilt


def delta_method(function: Callable[[Tree], Tree], x: Tree, jac: Tree, cov: Array) -> Tree:
    """`√(∇φᵀ cov ∇φ)` for each entry φ of `function(x)`. A batch has its lanes first."""
    if cov.ndim > 2:
        leaves, structure = jax.tree.flatten(x)
        arrays = {i: a for i, a in enumerate(leaves) if isinstance(a, Array | np.ndarray)}

        def lane(own: dict[int, Any], jac: Tree, cov: Array) -> Tree:
            x = structure.unflatten(own.get(i, leaf) for i, leaf in enumerate(leaves))
            return delta_method(function, x, jac, cov)

        return jax.vmap(lane)(arrays, jac, cov)
    flat, rebuilt = flattened(x, jac)
    is_known = jnp.isfinite(jnp.diagonal(cov))
    known = jnp.where(is_known[:, None] & is_known[None], cov, 0)

    def error(slopes: Array) -> Array:
        slopes = slopes.astype(cov.dtype)
        variance = jnp.sum(matmul(slopes, known) * slopes, axis=-1)
        # A parameter with no finite error spoils only the functions that depend on it.
        lost = jnp.broadcast_to(jnp.where(is_known, 0, jnp.diagonal(cov)), slopes.shape)
        return root(variance + jnp.sum(jnp.where(slopes == 0, 0, lost), axis=-1))

    return jax.tree.map(error, jax.jacfwd(lambda flat: function(rebuilt(flat)))(flat))


def root(variances: Array) -> Array:
    """The root has no derivative at zero, which is the variance of a variable on a bound."""
    return jnp.where(variances <= 0, 0, jnp.sqrt(jnp.where(variances <= 0, 1, variances)))


def rows(x: Tree, jac: Tree, stderr: Tree, bounds: tuple[Tree, Tree] | None) -> Iterator[Row]:
    leaves, structure = jax.tree.flatten_with_path(x)
    others = (
        [None] * len(leaves) if tree is None else structure.flatten_up_to(tree)
        for tree in (jac, stderr, *(bounds or (None, None)))
    )
    for (path, leaf), g, *figures in zip(leaves, *others, strict=True):
        if g is None:
            continue
        values, errors, lower, upper = (
            np.broadcast_to(np.nan if a is None else np.asarray(a), leaf.shape)
            for a in (leaf, *figures)
        )
        for index in np.ndindex(leaf.shape):
            name, value, error = name_of(path, index), values[index].item(), errors[index].item()
            notes = {
                "fixed": lower[index] == upper[index],
                "at its lower bound": value == lower[index],
                "at its upper bound": value == upper[index],
                "not determined": error == np.inf,
            }
            note = next(filter(notes.get, notes), "")
            shown = "" if stderr is None or (note and error == 0) else f"{error:#.3g}".rstrip(".")
            yield Row(
                name if name.isprintable() else ascii(name), _to_error(value, error), shown, note
            )


def _to_error(value: complex, error: float) -> str:
    """Six digits, or as many as reach the error's second."""
    with np.errstate(all="ignore"):
        needed = np.nan_to_num(np.log10(np.abs(value) / error), posinf=0, neginf=0)
    return f"{value:.{int(np.clip(needed + 3, 6, 17))}g}"


def _columns(table: list[Row]) -> list[list[str]]:
    """With a header, and without the columns that are empty."""
    columns = zip(Row("name", "value", "error", ""), *table, strict=True)
    return [list(column) for column in columns if any(column[1:])]


def as_text(table: list[Row]) -> str:
    columns = [[cell.ljust(max(map(len, column))) for cell in column] for column in _columns(table)]
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def as_html(table: list[Row]) -> str:
    def line(number: int, cells: tuple[str, ...]) -> str:
        tag = "td" if number else "th"
        return f"<tr>{''.join(f'<{tag}>{escaped(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = enumerate(zip(*_columns(table), strict=True))
    return f"<table>{''.join(line(*pair) for pair in lines)}</table>"


def escaped(text: str) -> str:
    """A notebook would also take text between dollar signs for mathematics, but not in `code`."""
    return f"<code>{html.escape(text)}</code>"
