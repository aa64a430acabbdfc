"""Derivatives of a solution, by the implicit function theorem. Start at `tangents.py`."""

from jaxcg._minimize.derivatives.tangents import differentiable
from jaxcg._staging import without_numpy

__all__ = ["differentiable", "without_numpy"]
