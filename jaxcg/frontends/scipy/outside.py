"""The value and gradient just outside a constraint with `keep_feasible`, where `fun` is not called.

The certifier's differences step there. So the same step is taken from a point further inside.
"""

import numpy as np

from jaxcg.frontends.scipy.objective import HostObjective, Point

_SHARES = 4.0 ** np.arange(-25, 1)  # of the way inside, from a few roundings to all of it


def continued(
    objective: HostObjective, x: np.ndarray, start: np.ndarray, inside: np.ndarray, box: tuple
) -> Point:
    """The value and gradient at `x`, which may be infeasible. They are exact on a quadratic.

    The step from `start` to `x` is shifted toward the interior point `inside` until it is feasible.
    """
    if objective.is_allowed is None or objective.is_allowed(x):
        return objective.point(x)
    for shift in _SHARES[:, None] * (inside - start):
        ends = start + shift, x + shift
        if all(np.array_equal(np.clip(a, *box), a) and objective.is_allowed(a) for a in ends):
            here, near, far = map(objective.point, (start, *ends))
            rise = far.value - near.value - float((x - start) @ (near.g - here.g))
            return Point(x, here.value + rise, here.g + (far.g - near.g))
    return objective.point(x)
