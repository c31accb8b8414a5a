"""Samples and switches in time order: the segments on which the controls are smooth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import Course


class Profile(NamedTuple):
    """A batch of one control. It is linear if it has two more levels than switches."""

    levels: Tensor
    switch_times: Tensor


class Timeline(NamedTuple):
    course: Course
    readings: Tensor  # (B, N): the edge at which each requested time lies


def timeline(times: Tensor, profiles: Sequence[Profile], horizon: Tensor) -> Timeline:
    """Every event becomes an edge, so no pulse is stepped over and each time has a gradient."""
    events = torch.cat([times, *(profile.switch_times for profile in profiles)], dim=1)
    ordered, order = events.clamp_min(0).sort(dim=1, stable=True)
    edges = torch.constant_pad_nd(ordered, (1, 0))
    ends, first = [], times.shape[1]
    for profile in profiles:
        last = first + profile.switch_times.shape[1]
        switches = ((order >= first) & (order < last)).long()
        piece = switches.cumsum(1) - switches  # of this control, on each segment
        ends.append(_control(profile, piece, edges, horizon))
        first = last
    u_start = u_end = edges.new_zeros(*order.shape, 0)
    if ends:
        u_start = u_end = torch.stack([start for start, _ in ends], dim=-1)
    if any(start is not end for start, end in ends):
        u_end = torch.stack([end for _, end in ends], dim=-1)
    return Timeline(Course(edges, u_start, u_end), order.argsort(dim=1)[:, : times.shape[1]] + 1)


def _control(
    profile: Profile, piece: Tensor, edges: Tensor, horizon: Tensor
) -> tuple[Tensor, Tensor]:
    """The control at the start and at the end of each segment, both (B, S)."""
    level = profile.levels.gather(1, piece)
    if profile.levels.shape[1] == profile.switch_times.shape[1] + 1:
        return level, level
    knots = torch.cat([edges[:, :1], profile.switch_times.sort(dim=1).values, horizon], dim=1)
    begin, length = knots.gather(1, piece), knots.diff(dim=1).gather(1, piece)
    slope = profile.levels.diff(dim=1).gather(1, piece) / torch.where(length > 0, length, 1.0)
    return level + slope * (edges[:, :-1] - begin), level + slope * (edges[:, 1:] - begin)
