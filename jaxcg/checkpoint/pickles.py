"""A pickle names the module of each class. These are the modules that format 1 was pickled from."""

import sys
import types

from jaxcg.checkpoint import layout

_FORMER_HOMES = {
    "jaxcg.solver.state": ["State", "Control", "Watch"],
    "jaxcg.solver.direction": ["Direction", "Heading"],
    "jaxcg.solver.memory": [],
    "jaxcg.solver.memory.dense": ["Dense"],
    "jaxcg.solver.memory.diagonal": ["Diagonal"],
    "jaxcg.solver.memory.pairs": ["Pairs"],
    "jaxcg.transforms": [],
    "jaxcg.transforms.directions": ["ScaleByCGState"],
    "jaxcg.transforms.searches": ["LineSearchInfo", "ScaleByLineSearchState"],
}


def keep_former_names() -> None:
    """Call this once the modules that still exist have been imported."""
    for home, names in _FORMER_HOMES.items():
        module = sys.modules.setdefault(home, types.ModuleType(home))
        vars(module).update({name: getattr(layout, name) for name in names})
