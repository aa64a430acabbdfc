"""Metrics: estimates of the inverse Hessian, learnt from steps `s` and gradient changes `y`.

Each has `learn` and `apply`. Only `Pairs` can build on the user's preconditioner, as `initial`.
"""

from typing import TypeAlias

from jaxcg.solver.memory.dense import Dense
from jaxcg.solver.memory.diagonal import Diagonal
from jaxcg.solver.memory.pairs import Pairs

Memory: TypeAlias = Pairs | Dense | Diagonal
