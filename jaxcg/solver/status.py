"""Why a solve ended."""

import enum

from jax import Array


class Status(enum.IntEnum):
    """Why a solve ended. `Result.status` holds these as integers.

    Attributes:
        RUNNING: Not ended; seen by callbacks and in a `Solver`'s state.
        CONVERGED: The gradient is within `gtol`; or, without one, it is small and `x` is a minimum.
        WORKING_PRECISION: Noise ended progress at a minimum. A success unless `gtol` was given.
        MAX_ITERATIONS: `maxiter` was reached.
        MAX_EVALUATIONS: `maxfev` was reached.
        LINE_SEARCH_FAILED: No step lowers the value, yet `x` cannot be certified as a minimum.
        NOT_FINITE: `x0`, or the value or gradient there, is NaN or infinite.
        UNBOUNDED: The value falls without limit, or variables run off with no minimum to reach.
        STOPPED: The callback asked to stop.
        INVALID_BOUNDS: Traced bounds or limits of constraints were NaN or left no room, or traced
            weights in `l1` were negative or not finite.
        FTOL_REACHED: An iteration lowered the value by less than `ftol` asks. A success.
        XTOL_REACHED: An iteration moved less than `xtol` asks. A success.
        OFF_MANIFOLD: A traced `x0` could not be put on its manifold.
        INFEASIBLE: The constraints cannot be met near `x`, which has the least violation found.
    """

    RUNNING = -1
    CONVERGED = 0
    WORKING_PRECISION = 1
    MAX_ITERATIONS = 2
    MAX_EVALUATIONS = 3
    LINE_SEARCH_FAILED = 4
    NOT_FINITE = 5
    UNBOUNDED = 6
    STOPPED = 7
    INVALID_BOUNDS = 8
    FTOL_REACHED = 9
    XTOL_REACHED = 10
    OFF_MANIFOLD = 11
    INFEASIBLE = 12


class Cause(enum.IntEnum):
    """What lies behind a failure, for its message. Checkpoints hold these numbers."""

    UNKNOWN = 0
    GRADIENT = 1
    NOISE = 2
    KINK = 3
    EDGE = 4
    POLE = 5
    PLATEAU = 6


def is_solved(status: Array) -> Array:
    small_step = (status == int(Status.FTOL_REACHED)) | (status == int(Status.XTOL_REACHED))
    return (
        small_step | (status == int(Status.CONVERGED)) | (status == int(Status.WORKING_PRECISION))
    )
