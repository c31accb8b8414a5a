"""Changes that take a design out of its basin, and into one that may be as good."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchmmx._sets import uniform

from .._describe import control_keys
from .._problem import Layout, Slot, from_cube, repair
from .start import variations

_MOVED = 0.4  # the share of designs with moved samples, and again of those with a moved switch
_WITH_SAMPLES = 0.4  # the share of designs with a moved switch that also have a moved sample
_SECOND_SAMPLE = 0.35  # the chance that a second sample moves
_BESIDE = 0.7  # the chance that a sample joins another: optima differ in how samples cluster
_EDGE = 0.1  # of the horizon: times so near its ends are left to the climb
_IDLE_NOISE = 0.25  # is added to the switches' relative jumps, so that the choice among them varies
_WARPED = 0.35  # the share of designs whose times are all moved by `_warp`
_PIVOTS = (0.15, 0.75)  # the shares of the horizon between which its pivot lies
_MOST_WARP = 0.125  # of the horizon, by which the pivot moves


def hops_from(layout: Layout, parents: Tensor, count: int, generator: Generator) -> Tensor:
    """`count` designs x, each a changed copy of one of the designs x in `parents`.

    Most have samples or a switch moved, if the design has free ones. The others are `variations`.
    Some of each kind also have all their times shifted together.
    """
    timed = [slot for slot in layout.slots if slot.block.gaps and len(slot.block)]
    samples = [slot for slot in timed if slot.block.is_samples]
    switches = [slot for slot in timed if slot.block.is_switches]
    with_samples = round(_MOVED * count) if samples else 0
    moved = with_samples + (round(_MOVED * count) if switches else 0)
    full = layout.full(parents[torch.arange(moved, device=parents.device) % len(parents)])
    for number, (row, draws) in enumerate(
        zip(full, uniform(generator, moved, 3).tolist(), strict=True)
    ):
        which_samples, which_switches, also = draws
        if number >= with_samples:
            _move_switch(layout, switches[int(which_switches * len(switches))], row, generator)
        if samples and (number < with_samples or also < _WITH_SAMPLES):
            _move_samples(samples[int(which_samples * len(samples))], row, generator)
    varied = from_cube(layout, variations(layout, parents, count - moved, generator))
    full = torch.cat([layout.full(varied), full])
    _warp(timed, full, generator)
    return repair(layout, full[:, layout.free])


def _move_samples(slot: Slot, full: Tensor, generator: Generator) -> None:
    """Move one or two samples of one full vector, in place."""
    times, least_gap = full[slot.where], slot.block.gaps[0][0]
    count = 1 + (uniform(generator, 1).item() < _SECOND_SAMPLE)
    for which, where, how in uniform(generator, count, 3).tolist():
        if how < _BESIDE:
            side = 1 if how < _BESIDE / 2 else -1
            time = times[int(where * len(times))] + side * least_gap
        else:
            time = full[slot.horizon] * (_EDGE + (1 - _EDGE) * where)
        times[int(which * len(times))] = time


def _move_switch(layout: Layout, slot: Slot, full: Tensor, generator: Generator) -> None:
    """Take out the switch at which a control changes least, and put it anywhere, in place."""
    key, _ = control_keys(slot.block.key[1])
    of_levels = next(
        each for each in layout.slots if (each.experiment, each.block.key) == (slot.experiment, key)
    )
    levels, times = full[of_levels.where].tolist(), full[slot.where].tolist()
    lowest, highest = min(of_levels.block.lower), max(of_levels.block.upper)
    where, side, mirror, *noise = uniform(generator, 3 + len(times)).tolist()

    jumps = [
        abs(levels[index + 1] - levels[index]) + _IDLE_NOISE * (highest - lowest) * draw
        for index, draw in enumerate(noise)
    ]
    idlest = jumps.index(min(jumps))
    del times[idlest]
    levels[idlest] = (levels[idlest] + levels.pop(idlest + 1)) / 2

    time = full[slot.horizon].item() * (_EDGE + (1 - 2 * _EDGE) * where)
    piece = sum(earlier < time for earlier in times)
    times.insert(piece, time)
    level = lowest + highest - levels[piece] if mirror < 0.5 else levels[piece]
    levels.insert(piece + (side < 0.5), level)
    full[of_levels.where] = full.new_tensor(levels)
    full[slot.where] = full.new_tensor(times)


def _warp(slots: list[Slot], full: Tensor, generator: Generator) -> None:
    """Stretch the times before a pivot and squeeze those after it, or the reverse, in place.

    No change of a few entries can do that.
    """
    where, shift, chosen = uniform(generator, 3, len(full), 1).to(full)
    pivot = _PIVOTS[0] + (_PIVOTS[1] - _PIVOTS[0]) * where
    target = pivot + _MOST_WARP * (2 * shift - 1) * (chosen < _WARPED)
    for slot in slots:
        horizon = full[:, slot.horizon, None]
        shares = full[:, slot.where] / horizon
        early = shares * target / pivot
        late = 1 - (1 - shares) * (1 - target) / (1 - pivot)
        full[:, slot.where] = horizon * early.where(shares < pivot, late)
