"""The test functions of the papers, at any size that each can take."""

from jaxcg.problems._catalogue import SUITES, get
from jaxcg.problems._family import Problem

__all__ = ["SUITES", "Problem", "get"]
