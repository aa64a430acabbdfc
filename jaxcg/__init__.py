"""Nonlinear conjugate-gradient minimisation for JAX."""

from jaxcg._minimize.api import Solver, minimize
from jaxcg.line_search.armijo import Armijo, ModifiedArmijo
from jaxcg.line_search.wolfe import Exact, StrongWolfe, Wolfe
from jaxcg.rules import RULES, convex_hybrid
from jaxcg.rules.products import Products
from jaxcg.rules.restart import Restart
from jaxcg.solver.history import History
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import State
