"""What each heuristic and each trick for XLA is worth, by turning off one at a time."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any
from unittest import mock

import jax

Switch = Mapping[str, Any]  # dotted names within jaxcg, and what takes the place of each


@contextlib.contextmanager
def replaced(switch: Switch) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, stand_in in switch.items():
            stack.enter_context(mock.patch(f"jaxcg.{name}", stand_in))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield
