"""The segments of an integration, and the controls on them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Course(NamedTuple):
    """Inside a segment the controls run linearly. They are one tensor if they are constant."""

    edges: Tensor  # (B, S + 1), ascending
    u_start: Tensor  # (B, S, q)
    u_end: Tensor  # (B, S, q)

    def controls(self, segment: Tensor, times: Tensor) -> Tensor:
        """At times (B, N) in the given segments: (B, N, q)."""
        start = pick(self.u_start, segment)
        if self.u_end is self.u_start:
            return start
        begin, length = pick(self.edges, segment), pick(self.edges.diff(dim=1), segment)
        share = (times - begin) / torch.where(length > 0, length, 1.0)
        return start + share[..., None] * (pick(self.u_end, segment) - start)

    def with_controls(self, extra: Tensor) -> Course:
        """With more controls, (B, k), that keep their values throughout."""
        extra = extra[:, None].expand(-1, self.u_start.shape[1], -1)
        return Course(self.edges, *(torch.cat([u, extra], 2) for u in self[1:]))


def pick(series: Tensor, index: Tensor) -> Tensor:
    """Each member's entries of `series`, (B, S, ...), at its own `index`, (B, N)."""
    index = index.view(*index.shape, *[1] * (series.ndim - 2))
    return series.gather(1, index.expand(-1, -1, *series.shape[2:]))


def ascending(times: Tensor) -> Tensor:
    """Times (B, N) that ascend but for rounding, put right with their gradients unchanged."""
    return times.detach().cummax(1).values + (times - times.detach())
