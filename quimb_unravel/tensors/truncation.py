"""The account that a state keeps of its splits: an array, so that compiled code can write it."""

from ..operators.checks import Array
from ..runtime.jit import inner

#: Its entries: the sum of the shares of the squared norm that were dropped, the part of that which
#: ``max_bond`` forced, and the logarithm of the norm that has been divided out.
DISCARDED, CAPPED, LOG_NORM = range(3)


@inner
def enter_(ledger: Array, lost: float, at_max_bond: bool, cutoff: float) -> None:
    """Count a split that dropped the share ``lost``."""
    ledger[DISCARDED] += lost
    if at_max_bond and lost > max(cutoff, 1e-28):
        ledger[CAPPED] += lost


@inner
def is_full(ledger: Array) -> bool:
    """Whether ``max_bond`` has begun to cost weight, so that less entanglement is worth scatter."""
    return bool(ledger[CAPPED] > 1e-6)
