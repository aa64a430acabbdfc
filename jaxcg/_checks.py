"""Checks of options, with errors that name the argument and the fix."""

import dataclasses
import difflib
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def check_number(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> None:
    """Raise unless `value` is one real number for which `holds` is true. Tracers pass."""
    if isinstance(value, jax.core.Tracer):
        return
    if isinstance(value, int) and abs(value) >= 2**64:
        raise ValueError(f"{name} must be {wanted}, and as an integer must fit in 64 bits.")
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {wanted}; got {value!r}.")
    if not holds(float(number)):
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    def holds(number: float) -> bool:
        return number >= least and (number.is_integer() or number == np.inf)

    check_number(name, value, holds, f"a whole number, at least {least}")


def check_max_step(value: Any) -> None:
    if value is not None:
        check_number("max_step", value, lambda v: v > 0, "a positive number or None")


def leave_room(lower: Any, upper: Any) -> Any:
    """For each pair of limits, whether a finite number lies within them. NaN leaves none."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def is_int(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_static_count(name: str, value: Any, least: int) -> None:
    """As `check_count`, for a count that shapes the compiled program."""
    if not is_int(value):
        raise TypeError(
            f"{name} must be a Python int; got {value!r}. Under jax.jit or "
            f"optax.inject_hyperparams, make it a static argument."
        )
    check_count(name, value, least)


def known_name(argument: str, name: str, names: Collection[str]) -> str:
    """`name` in lower case if it is one of `names`; otherwise an error that suggests one."""
    key = str(name).lower()
    if key in names:
        return key
    anagrams = [known for known in names if sorted(known) == sorted(key)]
    nearest = anagrams or difflib.get_close_matches(key, names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {argument} {name!r}.{hint} Choose from: {', '.join(names)}.")


def in_dtype(options: T, dtype: Any) -> T:
    """`options` with their real numbers in `dtype`, so that they mix with the solver's scalars."""

    def cast(leaf: Any) -> Any:
        real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return as_scalar(leaf, dtype) if real else leaf

    return jax.tree.map(cast, options)


def as_scalar(value: Any, dtype: Any) -> Any:
    """Strongly typed, so that a Python number and an array compile alike."""
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of the compiled program rather than an input to it."""
    return dataclasses.field(default=default, metadata={"static": True})


def register_options(cls: type[T]) -> type[T]:
    """Make a frozen dataclass a pytree whose checks run when a user builds it, and only then."""
    fields = cls.__dataclass_fields__.values()  # pyright: ignore[reportAttributeAccessIssue]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(options: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(options, n) for n in traced], tuple(getattr(options, n) for n in fixed)

    def unflatten(statics: tuple[Any, ...], leaves: Any) -> T:
        options = object.__new__(cls)
        vars(options).update(zip([*fixed, *traced], [*statics, *leaves], strict=True))
        return options

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
