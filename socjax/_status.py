"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of a solve. A solution's `status` array compares equal to these."""

    SOLVED = 0
    """The returned point's residual is within the tolerance."""
    INFEASIBLE = 1
    """No point meets the constraints; `certificate` proves it."""
    UNBOUNDED = 2
    """The program has no minimiser: its objective falls for ever along `certificate`."""
    MAX_STEPS = 3
    """The steps ran out first."""
    STALLED = 4
    """The method stopped making progress."""
    INVALID_DATA = 5
    """The data holds NaN, infinity or an impossible value, such as negative friction."""
    LOCALLY_INFEASIBLE = 6
    """The constraints' violation is at a local minimum. Another start may still meet them."""
