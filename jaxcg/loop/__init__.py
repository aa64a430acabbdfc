"""Running a method: as one compiled program, in slots for a large batch, or from Python."""

from jaxcg.loop.base import Loop

__all__ = ["Loop"]
