"""The inputs of one call, with components first and every member's segments in one row."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import pick
from .path import Path


class Intervals(NamedTuple):
    """What each interval of a mesh is integrated with, or a gradient in those inputs."""

    theta: Tensor  # (p, N)
    drive: Tensor  # (1 + q, N): the time and the controls at the interval's start
    change: Tensor  # (1 + q, N): their change across it

    @property
    def duration(self) -> Tensor:
        return self.change[0]

    def at(self, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """theta as (p, 1, N) and the drive as (1 + q, m, N), at m fractions of each interval."""
        drive = torch.addcmul(self.drive[:, None], self.change[:, None], fractions[:, None])
        return self.theta[:, None], drive


@dataclass(frozen=True)
class Batch:
    """B initial-value problems of S segments each."""

    theta: Tensor  # (p, B)
    initial: Tensor  # (n, 1 + p, B): [y | ∂y/∂θ]
    drive: Tensor  # (1 + q, B S): the time and the controls at each segment's start
    change: Tensor  # (1 + q, B S)

    @property
    def size(self) -> int:
        return self.theta.shape[1]

    @property
    def segments(self) -> int:
        return self.drive.shape[1] // self.size

    def intervals(self, path: Path) -> Intervals:
        change = pick(self.change, path.segment)
        drive = torch.addcmul(pick(self.drive, path.segment), change, path.start)
        return Intervals(path.spread(self.theta), drive, change * path.width)

    def well_posed(self) -> Tensor:
        """Which members have finite inputs and ascending edges."""
        rows = [x.reshape(len(x), self.size, -1).transpose(1, 2) for x in (self.drive, self.change)]
        table = torch.cat([self.theta, *(x.flatten(0, 1) for x in (self.initial, *rows))])
        return table.isfinite().all(0) & (rows[1][0] >= 0).all(0)
