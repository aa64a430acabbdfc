"""Line searches: given one trial's step, value and slope, accept it, fail or name the next."""

from collections.abc import Callable, Mapping

from jaxcg._checks import known_name
from jaxcg.line_search.armijo import Armijo, ModifiedArmijo
from jaxcg.line_search.base import LineSearch
from jaxcg.line_search.wolfe import Exact, StrongWolfe, Wolfe

SEARCHES: Mapping[str, Callable[..., LineSearch]] = {
    "strong_wolfe": StrongWolfe,
    "wolfe": Wolfe,
    "armijo": Armijo,
    "modified_armijo": ModifiedArmijo,
    "exact": Exact,
}


def find_search(line_search: str | LineSearch) -> LineSearch:
    if isinstance(line_search, LineSearch):
        return line_search
    if not isinstance(line_search, str):
        raise TypeError(
            "line_search must be a name, such as 'strong_wolfe', or options, such as "
            f"jaxcg.StrongWolfe(c2=0.1); got {line_search!r}."
        )
    return SEARCHES[known_name("line_search", line_search, SEARCHES)]()
