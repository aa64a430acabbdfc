"""What can be held, of the memory that a user asks for."""

import jax

from jaxcg import _vectors as vectors
from jaxcg._control import is_split
from jaxcg._vectors import Operator, Tree

_FEWEST_KEPT = 1000
_ORDINARY = 100  # pairs, which are never refused: the machine is the user's to judge
_MOST_NUMBERS = 2**32  # per device
_MOST_DENSE = 2**15  # variables, whose matrix takes 8 GB in float64


def pairs_kept(memory: int, n: int, stored: int | None = None) -> int:
    """`memory`, without pairs that `n` real variables have no use for. Raises if it cannot fit.

    A state that has `stored` all those pairs keeps them.
    """
    pairs = int(memory if memory == stored else min(memory, max(2 * n, _FEWEST_KEPT)))
    numbers, limit = pairs * (2 * n + pairs), _MOST_NUMBERS * jax.device_count()
    if pairs > _ORDINARY and numbers > limit:
        raise ValueError(
            f"memory is too large: {pairs:,} pairs for {n:,} variables are {numbers:,} numbers, "
            f"and the limit is {limit:,}. Lower memory; 5 to 20 is usual."
        )
    return pairs


def can_be_dense(x: Tree, preconditioner: Operator | None) -> bool:
    return preconditioner is None and not any(map(is_split, jax.tree.leaves(x)))


def check_dense(x: Tree, preconditioner: Operator | None) -> None:
    n, remedy = vectors.real_size(x), "Give memory as a number of pairs, such as 100."
    if not can_be_dense(x, preconditioner):
        obstacle = (
            "a sharded x0" if preconditioner is None else "preconditioner or preconditioner_at"
        )
        raise ValueError(f'memory="dense" cannot be combined with {obstacle}. {remedy}')
    if n > _MOST_DENSE:
        raise ValueError(
            f'memory="dense" holds n² numbers, so it takes at most {_MOST_DENSE:,} real variables; '
            f"got {n:,}. {remedy}"
        )
