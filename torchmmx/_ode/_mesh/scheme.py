"""What the Newton iteration and the gradient need from a way of crossing one interval."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from .batch import Batch, Intervals
from .path import Path


class Step(NamedTuple):
    """Every interval's solution, linearised in its start.

    At the m nodes, [y | S] = gain [δ | S₀] + offset, where δ corrects the start state and S₀ is
    the sensitivity there.
    """

    gain: Tensor  # (n, n, m, N)
    offset: Tensor  # (n, 1 + p, m, N), or (n, 1, m, N) for the states alone


class Scheme(Protocol):
    nodes: tuple[float, ...]
    order: int  # the error estimate falls as the interval's length to this power
    sharp_estimate: bool  # whether it is the local error itself, sign included, or only a bound
    lasting_target: float  # a mesh aimed at this share of the allowed error survives small moves
    per_guess_step: float  # intervals to start with, for each step of the sequential guess
    most_intervals: int  # for one member

    def allowance(self, tolerance: float) -> float:
        """The local error estimate that keeps the solution's error near the tolerance."""

    def footprint(self, n: int, p: int) -> int:
        """About how many numbers a sweep holds for one interval."""

    def stiffness(self, path: Path, batch: Batch) -> Tensor | None:
        """Each interval's length over the longest stable one, or None if any length is stable."""

    def correct(self, values: Tensor, intervals: Intervals) -> Step:
        """Linearise the states alone, about their values (n, m, N) at the nodes."""

    def step(self, values: Tensor, intervals: Intervals) -> tuple[Step, Callable[[Tensor], Tensor]]:
        """The same with sensitivities, and a map from [y | S] to local errors (n, 1 + p, N)."""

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
