"""The states that users store, and the migration from each earlier format."""

from jaxcg.checkpoint.migration import unpickle

__all__ = ["unpickle"]
