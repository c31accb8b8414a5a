"""What the Newton iteration and the gradient need from a way of crossing one interval."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from .batch import Intervals


class Step(NamedTuple):
    """Every interval's solution, linearised in its start.

    At the m nodes, [y | S] = gain [δ | S₀] + offset, where δ corrects the start state and S₀ is
    the sensitivity there.
    """

    gain: Tensor  # (n, n, m, N)
    offset: Tensor  # (n, 1 + p, m, N)
    error: Callable[[Tensor], Tensor]  # [y | S] at the nodes -> local error, (n, 1 + p, N)


class Scheme(Protocol):
    name: str
    nodes: tuple[float, ...]
    order: int  # the error estimate falls as the interval's length to this power
    per_guess_step: float  # intervals to start with, for each step of the sequential guess
    most_intervals: int  # for one member

    def allowance(self, tolerance: float) -> float:
        """The local error estimate that keeps the solution's error near the tolerance."""

    def footprint(self, n: int, p: int) -> int:
        """About how many numbers a sweep holds for one interval."""

    def crowding(self, values: Tensor, intervals: Intervals) -> Tensor | None:
        """Each interval's length over the longest stable one, or None if any length is stable."""

    def step(self, values: Tensor, intervals: Intervals) -> Step:
        """Linearise about the states (n, m, N) at the nodes."""

    def pull(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        chain: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """The gradient of a loss in each interval's inputs, at [y | S] of shape (n, 1 + p, m, N).

        `weights` (n, p, N) is the loss's total derivative in S at the intervals' ends. That in y
        depends on it: `chain` takes the derivative of ⟨weights, S⟩ in each interval's start state,
        (n, N), and returns the total derivative in y at the ends.
        """
