"""From a stored `Solver` state of any format to the leaves of today's.

A state is read by the paths of its leaves, such as `"control/nit"`, since those are the same in a
`State` and in the dicts and lists that orbax restores when it has no target.
"""

import io
import pickle
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxcg._checks import is_traced
from jaxcg.checkpoint import layout
from jaxcg.checkpoint.state import FORMAT, FORMAT_KEY
from jaxcg.solver.state import Progress
from jaxcg.solver.status import Cause, Status

Leaves: TypeAlias = dict[str, Any]

_MOVED_IN_2 = {
    "direction/heading/": "direction/summary/",
    "direction/memory/learnt": "direction/memory/updates",
    "control/watch/probing": "control/after_certifier",
    "control/watch/size": "control/test/decrement",
    **{f"control/watch/{name}": f"control/progress/{name}" for name in Progress._fields},
    "control/watch/": "control/test/",
    "control/drift": "control/estimate/drift",
}
_MODULES_OF_0_2 = ("jaxcg.solver.memory.", "jaxcg.transforms.", "jaxcg.solver.direction")


def by_path(tree: Any) -> Leaves:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def under(prefix: str, leaves: Leaves) -> Leaves:
    return {path.removeprefix(prefix): a for path, a in leaves.items() if path.startswith(prefix)}


def migrated(stored: Any) -> Leaves:
    leaves = by_path(stored)
    if "control/watch/threshold" in leaves:
        return _from_format_1(leaves)
    number = leaves.get(f"format/{FORMAT_KEY}")
    if number is None:
        raise TypeError(
            "upgrade takes a Solver's state, unpickled or as orbax restores it with no target; got "
            f"a {type(stored).__name__} that is not one."
        )
    if not is_traced(number) and jnp.any(number > FORMAT):
        raise ValueError(f"The state is in format {number}, which needs a later release of jaxcg.")
    return leaves


def _from_format_1(old: Leaves) -> Leaves:
    """Format 1 had no place for several numbers, and kept them in spare bits of other fields."""

    def moved(path: str) -> str:
        prefix = next(filter(path.startswith, _MOVED_IN_2), "")
        return _MOVED_IN_2.get(prefix, "") + path.removeprefix(prefix)

    new = {moved(path): leaf for path, leaf in old.items()}
    drift, size, status = old["control/drift"], old["control/watch/size"], old["control/status"]
    counts, deviation = old["control/watch/failures"], old["control/search/origin/step"]
    is_small_step = (status == int(Status.FTOL_REACHED)) | (status == int(Status.XTOL_REACHED))
    cause = counts >> 16
    new |= {
        "control/estimate/drift": jnp.maximum(drift, 0),
        "control/estimate/abandoned": drift < 0,
        "control/estimate/worst_deviation": deviation,
        "control/search/origin/step": jnp.zeros_like(deviation),
        "control/progress/failures": counts & 255,
        "control/test/fruitless": counts >> 8 & 255,
        # The number after that of a pole meant a cause that is no longer told apart.
        "control/test/cause": jnp.where(cause > int(Cause.POLE), int(Cause.UNKNOWN), cause),
        "control/test/decrement": jnp.where(is_small_step, 0, size),
        "control/test/small_step": jnp.where(is_small_step, size, 0),
        # Format 1 did not keep these at all.
        "control/nhev": jnp.zeros_like(counts),
        "control/test/jump": jnp.zeros_like(size),
        "control/test/steepness": jnp.zeros_like(size),
        "control/test/met": jnp.full_like(status, int(Status.RUNNING)),
        f"format/{FORMAT_KEY}": jnp.full_like(counts, 2),
    }
    for index, d in under("direction/d/", old).items():
        new[f"undetermined/{index}"] = jnp.zeros_like(d, bool)
    if under("direction/memory/weights/", old):
        bits = new.pop("direction/memory/updates")
        new |= {
            "direction/memory/adoption/age": bits & (2**24 - 1),
            "direction/memory/adoption/changes": bits >> 25 & 15,
            "direction/memory/adoption/cautious": bits >= 2**29,
        }
    return new


def unpickle(data: bytes) -> Any:
    """`pickle.loads`, which also finds the classes in states that release 0.2.0 pickled.

    Like any pickle, `data` can run code, so it must come from a source that you trust.
    """
    return _Unpickler(io.BytesIO(data)).load()


class _Unpickler(pickle.Unpickler):
    is_of_0_2 = False

    def find_class(self, module: str, name: str) -> Any:
        # A state's class is named before those inside it, whose `Control` may also be today's.
        self.is_of_0_2 |= (module, name) == ("jaxcg.solver.state", "State")
        has_moved = module.startswith(_MODULES_OF_0_2) and hasattr(layout, name)
        if has_moved or (self.is_of_0_2 and module == "jaxcg.solver.state"):
            return getattr(layout, name)
        return super().find_class(module, name)
