"""The default solver."""

from dataclasses import dataclass

from socjax._core.chain import Composite
from socjax._core.parameters import require_one_of


@dataclass(frozen=True)
class Auto(Composite):
    """The default: a short first method that suits the problem, and a rescue for what it leaves.

    The first method is a primal-dual interior-point method with polishing for a cone program,
    one that descends for nonlinear programs and equilibria, Newton's method on the smoothed
    friction law for contact, and `SmoothingNewton` for the rest.
    Strictly convex QPs and LCPs of modest size are first tried by pivoting.
    The rescue tries more careful settings and other methods, and finds certificates.

    Attributes:
        rescue: With False, only the first method is compiled, and what it leaves is STALLED or
            MAX_STEPS. Outside `jit` the rescue is compiled only once a problem needs it.
    """

    rescue: bool = True

    default_steps = 2000

    def __post_init__(self) -> None:
        require_one_of(self, "rescue", True, False)
        object.__setattr__(self, "rescue", bool(self.rescue))
