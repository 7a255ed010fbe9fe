"""The end of an implicit step on a jump of the drift, as in dry friction.

If the drift points at the jump from both sides, the step's equation has no solution with either
side's value, and Newton's method leaps across the jump for ever. The solution then lies on the
jump, with a drift between the two values (Filippov 1988).
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..compiling.kernel import TRUSTED_DEFECT

JUMP_MARGIN = 4.0
"""The jump must show between two states that lie this many last moves to either side."""


def bisected(
    update: Callable[[np.ndarray], np.ndarray], state: np.ndarray, tolerance: float, comm: MPI.Comm
) -> np.ndarray | None:
    """The state at which Newton's `update` turns round with a jump; None if it does not.

    Each unknown follows its update, by at most half as far as it was allowed the time before.
    Arrays are this rank's part, and the call is collective.
    """

    def largest(values: np.ndarray) -> float:
        return float(comm.allreduce(np.nan_to_num(abs(values), nan=np.inf).max(initial=0), MPI.MAX))

    reach = wanted = update(state)
    if (widest := largest(reach)) > 1e300:
        return None
    while largest(reach) > tolerance / 2:
        reach = reach / 2
        state = state + np.clip(wanted, -abs(reach), abs(reach))
        wanted = update(state)
    ahead, behind = (update(state + side * JUMP_MARGIN * reach) for side in (1, -1))
    left = np.where(ahead * behind <= 0, 0.0, np.minimum(abs(ahead), abs(behind)))
    is_solved = largest(left) <= TRUSTED_DEFECT * tolerance
    return state if is_solved and largest(ahead - behind) > widest / 2 else None
