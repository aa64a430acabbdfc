"""What the solver asks of a space. Each kind is a pytree, so its parameters may be traced."""

import abc
from typing import Any, ClassVar

from jax import Array

from jaxcg._vectors import Tree


class Space(abc.ABC):
    """A search follows the path `α -> retract(x, α, d)`. A `g` is the objective's own gradient."""

    is_straight: ClassVar[bool] = False  # whether that path is a line, between any breakpoints

    @abc.abstractmethod
    def retract(self, x: Tree, step: Array, d: Tree) -> Tree:
        """Where the step lands. A step of zero gives `x`, brought into the space."""

    @abc.abstractmethod
    def project(self, x: Tree, g: Tree, v: Tree) -> Tree:
        """The part of `v` along which `x` is free to move."""

    @property
    def box(self) -> Any:
        """The user's bounds, if there are any."""
        return None

    def enter(self, x: Tree) -> tuple[Tree, Array | bool]:
        """Where a solve from `x` starts, and whether it can. `retract` sees to bounds."""
        return x, True

    def piece(self, x: Tree, g: Tree) -> "Space":
        """The part of the space to which paths from `x` keep, and in which the value is smooth."""
        return self

    def one_sided(self, x: Tree, g: Tree) -> Tree:
        """For such a piece: `g` as the limit from inside it, which is the `g` that it takes."""
        return g

    def tangent(self, x: Tree, v: Tree) -> Tree:
        """As `project`, but with no regard to bounds, and so smooth in `x`."""
        return v

    def gradient(self, x: Tree, g: Tree) -> Tree:
        """The gradient that counts at `x`, which is zero at a minimum."""
        return self.project(x, g, g)

    def pursued(self, x: Tree, g: Tree) -> Tree:
        """The part of that gradient from which the next direction is made."""
        return self.gradient(x, g)

    def admissible(self, x: Tree, g: Tree, z: Tree) -> Tree:
        """The part of a preconditioned gradient against which `x` can move."""
        return self.project(x, g, z)

    def transport(self, x: Tree, step: Array, d: Tree) -> Tree:
        """`d`, carried along its own path from `x`."""
        return d

    def velocity(self, x: Tree, d: Tree) -> Tree:
        """The direction in which the path goes on from its point `x`, to which `d` was carried."""
        return d

    def curvature_pair(self, x: Tree, g: Tree, s: Tree, y: Tree) -> tuple[Tree, Tree]:
        """The pair at `x`, from the plain differences `s = x − x₀` and `y = g − g₀`."""
        return s, y

    def critical(self, x: Tree, g: Tree, v: Tree) -> Tree:
        """The part of `v` along which curvature decides whether `x` is a minimum."""
        return self.project(x, g, v)

    def hessian_product(self, x: Tree, g: Tree, v: Tree, hv: Tree) -> Tree:
        """The Hessian in this space times a tangent vector `v`, given the objective's own `hv`."""
        return hv

    def breakpoints_passed(self, x: Tree, d: Tree) -> Tree | None:
        """The part of `d` that breakpoints removed on the way to `x`; `None` for smooth paths."""
        return None

    def breakpoints_ahead(self, x: Tree, d: Tree) -> Tree | None:
        """For each variable, one over the further step at which its path has a breakpoint."""
        return None

    def motion(self, x: Tree, g: Tree, dot: Any) -> Tree:
        """For a space with parameters: how their change `dot` carries a solution `x` along."""
        raise NotImplementedError(f"Solutions have no derivative by a {type(self).__name__}.")

    def is_valid(self) -> Array | bool:
        """Whether the space has any point, which traced parameters tell only at run time."""
        return True
