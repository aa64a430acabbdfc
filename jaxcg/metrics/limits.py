"""How many pairs are kept, of those that a user asks for."""

import jax

_FEWEST_KEPT = 1000
# A checkpoint opens only with the shapes that it was saved with. Beyond this many pairs, the
# pairs × pairs matrix alone is too large for there to be one.
_MOST_CHECKPOINTED = 30_000
_ORDINARY = 100  # pairs, which are never refused: the machine is the user's to judge
_MOST_NUMBERS = 2**32  # per device


def pairs_kept(memory: int, n: int, checkpointed: bool) -> int:
    """`memory`, without pairs that `n` real variables have no use for. Raises if it cannot fit."""
    pairs = int(memory)
    if not checkpointed or pairs > _MOST_CHECKPOINTED:
        pairs = min(pairs, max(2 * n, _FEWEST_KEPT))
    numbers, limit = pairs * (2 * n + pairs), _MOST_NUMBERS * jax.device_count()
    if pairs > _ORDINARY and numbers > limit:
        raise ValueError(
            f"memory is too large: {pairs:,} pairs for {n:,} variables are {numbers:,} numbers, "
            f"and the limit is {limit:,}. Lower memory; 5 to 20 is usual."
        )
    return pairs
