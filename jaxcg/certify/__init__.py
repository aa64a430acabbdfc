"""Is this point a minimum?

It is if the Hessian has no direction that leads down, and a Newton step would lower the value by no
more than the noise in it. That decrease, the decrement ½ gᵀH⁻¹g, is the same in any units and under
any linear change of the variables.
"""

from jaxcg.certify.finding import Finding, Verdict, certify
from jaxcg.certify.point import Allowance, Problem
from jaxcg.certify.quadratic import MOST_FACTORISED

__all__ = ["MOST_FACTORISED", "Allowance", "Finding", "Problem", "Verdict", "certify"]
