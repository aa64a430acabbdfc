"""Nonlinear conjugate-gradient minimisation for JAX."""

import importlib
from types import ModuleType

from jaxcg import manifolds
from jaxcg.checkpoint.state import State
from jaxcg.frontends.api import Solver, minimize
from jaxcg.frontends.chunks import map
from jaxcg.frontends.fits.least_squares import least_squares
from jaxcg.frontends.fits.profile import profile_interval
from jaxcg.frontends.optax import cg, scale_by_cg, scale_by_line_search
from jaxcg.frontends.scipy import scipy_method
from jaxcg.line_search.armijo import Armijo, ModifiedArmijo
from jaxcg.line_search.wolfe import Exact, StrongWolfe, Wolfe
from jaxcg.rules import RULES, convex_hybrid
from jaxcg.rules.products import Products
from jaxcg.rules.restart import Restart
from jaxcg.solver.history import History
from jaxcg.solver.result import Result
from jaxcg.solver.status import Status

__all__ = [
    "RULES",
    "Armijo",
    "Exact",
    "History",
    "ModifiedArmijo",
    "Products",
    "Restart",
    "Result",
    "Solver",
    "State",
    "Status",
    "StrongWolfe",
    "Wolfe",
    "cg",
    "convex_hybrid",
    "least_squares",
    "manifolds",
    "map",
    "minimize",
    "profile_interval",
    "scale_by_cg",
    "scale_by_line_search",
    "scipy_method",
]

__version__ = "0.4.0"


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, since most programs need neither.
    if name in ("bench", "problems"):
        return importlib.import_module(f"jaxcg.{name}")
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
