"""Short errors for faults in a user's rule or problem."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxcg

_LIBRARIES = [Path(str(module.__file__)).parent for module in (jax, jaxcg, np)]


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn whatever a user's code raises into a short error that says whose it is, and where."""
    try:
        yield
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        if isinstance(error, jax.errors.TracerBoolConversionError):
            cause += " Write jnp.where, jnp.maximum or jnp.minimum in place of if, max or min."
        elif isinstance(error, jax.errors.JAXTypeError):
            cause += " Use jax.numpy in place of math, NumPy or float()."
        raise ValueError(f"{culprit} failed{_place(error)}: {cause}") from error


def _place(error: BaseException) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        in_library = path.name == "contextlib.py" or any(map(path.is_relative_to, _LIBRARIES))
        if path.suffix == ".py" and not in_library:
            return f" at line {frame.lineno} of {path.name}"
    return ""
