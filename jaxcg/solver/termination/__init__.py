"""When a solve has reached a minimum."""

from jaxcg.solver.termination.base import Termination
from jaxcg.solver.termination.kinds import DefaultTest, GradientTest
from jaxcg.solver.termination.small_steps import SmallSteps

__all__ = ["DefaultTest", "GradientTest", "SmallSteps", "Termination"]
