"""The options that every rule in a comparison shares."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxcg
from jaxcg.bench._selection import Rule
from jaxcg.frontends.audit import audited_minimize
from jaxcg.rules.audit import Audit

GTOL = 1e-6
MAXITER = 10_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    line_search: Any
    restart: jaxcg.Restart | None
    gtol: float
    norm: float
    maxiter: int

    def __post_init__(self) -> None:
        jaxcg.Solver(jnp.sum, **vars(self))  # its checks name the option and the fix
        for name in "gtol", "maxiter":
            value = getattr(self, name)
            if value is None or not math.isfinite(value):
                raise ValueError(f"A comparison needs a finite {name}; got {value!r}.")

    def __str__(self) -> str:
        search = self.line_search.lower() if isinstance(self.line_search, str) else self.line_search
        text = (
            f"gtol={float(self.gtol)} norm={self.norm:g} maxiter={int(self.maxiter)} "
            f"line_search={search} restart={self.restart or 'own'}"
        )
        return " ".join(text.split())  # a PRNG key prints on two lines

    def inputs(self) -> dict[str, Any]:
        """What a compiled solve takes as arguments, so that it serves other constants too."""
        named = isinstance(self.line_search, str)
        return {} if named else {"line_search": jax.device_put(self.line_search)}

    def solve(
        self, fun: Callable[..., Array], x0: Any, rule: Rule, **changes: Any
    ) -> tuple[jaxcg.Result, Audit]:
        return audited_minimize(fun, x0, beta=rule, **vars(self) | changes)
