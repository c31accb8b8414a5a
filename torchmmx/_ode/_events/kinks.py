"""Tells a continuous kink, such as where(y > 0, y, 0), from a jump.

A kink needs no locating, and a model often uses one to keep a state from where it is undefined,
which a held mode would undo. Points on each threshold are found by bisection between random ones
of many sizes. A switch that is in any doubt counts as a jump, which costs only time.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .switches import Site, Switches

_PAIRS, _PER_SWITCH = 2048, 48  # of random points: drawn, and kept for lying on two sides
_DECADES, _SPREAD = 10, 2  # either way: between the pairs, and between the entries of a point
_NEGATIVE_SHARE, _THETA_SPREAD = 0.2, 0.2
# After this many halvings and as many again, a gap that has not halved is a jump.
_HALVINGS = 24
_ROUNDING = 1e-12  # of a rate


def without_kinks(switches: Switches, member: Sequence[Tensor]) -> list[Site]:
    """The sites that may jump, given the model's arguments for a batch of one."""
    if switches.timed == len(switches.columns):
        return switches.sites
    try:
        jumps = _jumps(switches, member)
    except Exception:  # the model may refuse these points in any way that it likes
        return switches.sites
    kept = {site.number for site, jump in zip(switches.columns, jumps, strict=True) if jump}
    return [site for site in switches.sites if site.timed or site.number in kept]


def _jumps(switches: Switches, member: Sequence[Tensor]) -> list[bool]:
    generator = torch.Generator(device="cpu").manual_seed(0)
    sizes = [1, *(x.shape[1] for x in member[1:])]
    like = torch.cat([member[0][:, None], *member[1:]], dim=1)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    def arguments(points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        t, y, u, theta = points.split_with_sizes(sizes, dim=1)
        return t[:, 0].abs(), y, u, theta

    def modes(points: Tensor) -> Tensor:
        return switches.modes(switches.levels(*arguments(points), points[:, :0]))

    shape, size = (2, _PAIRS, like.shape[1]), torch.where(like == 0, 1.0, like.abs())
    decades = _DECADES * (2 * uniform(_PAIRS, 1) - 1) ** 3 + _SPREAD * (2 * uniform(*shape) - 1)
    pairs = size * 10**decades * (uniform(*shape) - _NEGATIVE_SHARE).sign()
    near = like + _THETA_SPREAD * size * (uniform(*shape[1:]) - 0.5)
    pairs[..., -sizes[-1] :] = near[:, -sizes[-1] :]

    apart = modes(pairs[0]) != modes(pairs[1])
    apart[:, : switches.timed] = False
    pair, column = (apart & (apart.cumsum(0) <= _PER_SWITCH)).nonzero().unbind(1)
    if not len(pair):
        return [True] * len(switches.columns)
    low, high = pairs[:, pair]
    side = modes(low).gather(1, column[:, None])
    # Another switch may hide this one's jump, so in some trials the others are thrown over.
    binary = like.new_tensor([site.binary for site in switches.columns])
    thrown = binary * uniform(*apart[pair].shape) > 2 * uniform(len(pair), 1)
    gaps = []
    for _ in range(2):
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            same = modes(middle).gather(1, column[:, None]) == side
            low, high = torch.where(same, middle, low), torch.where(same, high, middle)
        both = modes(low), modes(high)
        held = [torch.where(thrown & (both[0] == both[1]), 1 - each, each) for each in both]
        ends = arguments(torch.cat([low, high]))
        before, after = (switches.rate(*ends, each.repeat(2, 1)) for each in held)
        gaps.append((before - after).abs())
    jumps = (gaps[1] > gaps[0] / 2) & (gaps[1] > _ROUNDING * before.abs())
    column, kinks = column.repeat(2), torch.zeros_like(apart[0])
    kinks[column[gaps[1].isfinite().all(1)]] = True
    kinks[column[jumps.any(1)]] = False
    return (~kinks).tolist()
