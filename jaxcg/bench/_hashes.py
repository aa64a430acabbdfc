"""Hashes of what a rule and a problem compute, by which a resumed run notices an edit.

They are taken of the traced program rather than the source. So a changed global or helper counts,
and a changed comment does not. Tracing also finds a broken rule before any time is spent.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.bench._blame import blaming
from jaxcg.bench._run import HASH_LENGTH
from jaxcg.bench._selection import Rule
from jaxcg.bench._settings import Settings
from jaxcg.problems import Problem


def rule_hash(label: str, rule: Rule, settings: Settings) -> str:
    """Covers a whole solve, and so the rule's own restart and the solver too."""
    with blaming(f"Rule {label!r}"):
        return _hash(lambda x: settings.solve(lambda x: jnp.sum(x**4), x, rule), np.ones(2))


def problem_hash(problem: Problem) -> str:
    with blaming(f"Problem {problem.name!r}"):
        return _hash(lambda x: problem.fun(x), problem.x0)


def _hash(function: Callable[[Any], Any], x: np.ndarray) -> str:
    program = jax.jit(function).lower(x).as_text()
    digest = hashlib.sha256(program.encode() + x.tobytes()).hexdigest()
    return f"h{digest}"[:HASH_LENGTH]  # the letter keeps a spreadsheet from seeing a number
