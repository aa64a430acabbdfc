"""When a solve has reached a minimum."""

from jaxcg.solver.termination.base import Termination
from jaxcg.solver.termination.kinds import DefaultTest, GradientTest

__all__ = ["DefaultTest", "GradientTest", "Termination"]
