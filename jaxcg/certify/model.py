"""What the certifier learns of the quadratic model `g·p + ½ pᵀHp`."""

from typing import NamedTuple

from jax import Array

from jaxcg._vectors import Tree


class Model(NamedTuple):
    step: Tree  # Newton's, along the directions of positive curvature
    decrement: Array  # the decrease that the model predicts for it, ½ gᵀH⁻¹g
    unsolved: Array  # the most that it may predict besides, with flat steps as long as `x`
    softest: Tree  # a direction of about the least curvature
    curvature: Array  # along it; zero if it is not positive, nor negative by more than rounding
    diagonal: Tree  # the rough magnitude of the Hessian's, with the variables' sizes for units
