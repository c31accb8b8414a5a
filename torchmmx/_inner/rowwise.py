"""Objectives whose cost grows with every member of the batch."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor


class RowWise(ABC):
    """A costly f that takes one copy of x per member.

    One backward pass then gives every member's gradient in both x and y, and the inner search
    keeps its batches small.
    """

    noise: float = 0.0  # the absolute error of a value
    negligible: float = 0.0  # a run ends once five steps together gain less than this
    extra_starts: Tensor | None = None  # chart coordinates of likely worst cases, for every search

    @abstractmethod
    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """Map x of shape (B, n) and y of shape (B, m) to shape (B,)."""

    def rough(self, x: Tensor, y: Tensor) -> Tensor:
        """Values that only choose where to search, and so may be cheaper and less accurate."""
        return self(x, y)

    def state_dict(self) -> dict[str, Any]:
        """Whatever earlier calls left behind that changes later values, such as warm starts."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take back what `state_dict` gave."""
