"""What `constrained/loop.py` asks of a method."""

from jaxcg.constrained.interior.certifying import certified
from jaxcg.constrained.interior.step import (
    dual,
    initial_state,
    is_descending,
    limited,
    one_pass,
    scales,
)

__all__ = ["certified", "dual", "initial_state", "is_descending", "limited", "one_pass", "scales"]
