"""What every method here takes in place of a matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jax import Array

from jaxcg._vectors import Tree

# Rounding a null vector v leaves it a curvature of about ε² Σ Hᵢᵢ vᵢ² / 12. This many ε in place of
# one leave room for the rounding in the product, and still tell a float32 cubic in kelvin (10 ε).
NULL_MARGIN = 2
# With a diagonal of ones, rounding a matrix's entries moves its eigenvalues by a few ε. One beyond
# this many ε is the matrix's own, and gives a solution that is good to about 1%.
SIGNIFICANT = 64


class Product(NamedTuple):
    value: Tree  # H v
    error: Array | float  # a curvature vᵀHv below this is lost in the product's own noise
    usage: Any


# `operator(v, usage)`. The usage is the caller's own record, such as a count of evaluations. A
# method hands each product the usage that the one before gave back, and returns the last.
LinearOperator: TypeAlias = Callable[[Tree, Any], Product]
