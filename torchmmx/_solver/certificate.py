"""The bounds that a proof gives."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Certificate:
    """lower <= max f(x, ·) <= upper, in real arithmetic. `lower` is attained and `upper` proved.

    From `maximin` the bounds are on the least f: `lower` is proved, and `upper` attained.

    Attributes:
        maximizers: the y at which the attained bound is, as a batch of one.
        tight: whether upper - lower <= tol * max(1, |the attained bound|).
        for_all: in a solver's result, a certificate for each `for_all` constraint.
    """

    lower: float
    upper: float
    maximizers: Tensor
    tight: bool
    for_all: tuple["Certificate", ...] = ()
