"""Metrics: approximations of the inverse Hessian, fixed or built from curvature pairs."""

from jaxcg.metrics.base import Metric
from jaxcg.metrics.bfgs import BFGS
from jaxcg.metrics.diagonal import Diagonal
from jaxcg.metrics.fixed import Identity, Preconditioner
from jaxcg.metrics.lbfgs import LBFGS

__all__ = ["BFGS", "LBFGS", "Diagonal", "Identity", "Metric", "Preconditioner"]
