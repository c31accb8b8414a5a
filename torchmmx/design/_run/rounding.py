"""From the solver's last iterate to a design for the lab.

An interior point stops just short of its bounds, and replicates differ in their last digits.
Both are put right as far as that costs nothing in the criterion.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchmmx._numerics import TINY
from torchmmx._ode import FASTEST, poll

from .._describe import (
    WEIGHTS,
    AnyExperiment,
    Numbers,
    StaticDesign,
    StaticExperiment,
    Values,
    is_sample_key,
)
from .._measure import TIGHT
from .._problem import Layout, Score, Slot, Study, from_cube, repair, seeded, state_limits, to_cube
from .._search import on_fewest_points

REACHES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 0.0)
"""How far an entry may be moved, as a fraction of its range. The widest affordable one is used."""

AFFORDABLE = 1e-7
"""The score that rounding may cost: below the digits that a summary shows."""

NO_WEIGHT = 1e-12
"""A point of a static design with no more weight than this is dropped."""

_SINGULAR_NOISE = 1e-6
"""The score of a singular design is too low by about (rounding error / the criterion's ridge)²."""

_OTHER_THETAS = 8
"""A singular design is also scored at this many thetas. The centre or a corner alone could be a
special case, at which it happens to work."""


_AT_ONCE = 256
"""Points that are compared with all others in one go, which keeps the memory linear."""


def rounded(study: Study, x: Tensor, worst: Tensor, whole_runs: bool = True) -> list[Numbers]:
    """The design near x that keeps its limits exactly; `worst` holds the worst cases y at x.

    The candidates go from the most rounded to x itself, and the first that scores as well as x
    is taken. With `whole_runs`, weights become whole runs if the experiment has a number of them.
    """
    layout = study.layout
    # Snapping a level to its bound could push a state over its limit; moving samples cannot.
    may_snap = not state_limits(study, None)
    snapped = [_snapped(layout, x, reach if may_snap else 0.0) for reach in REACHES]
    candidates = torch.cat([_merged(layout, *pair) for pair in zip(snapped, REACHES, strict=True)])
    with torch.no_grad():
        theta = worst[:1, : len(study.names)]
        fewest = on_fewest_points(study, x[None], theta, lambda x: _merged(layout, x, REACHES[0]))
        if len(fewest):  # it is fitted to one theta, and could be singular at any other
            candidates = torch.cat([fewest, candidates])
            worst = torch.cat([worst, study.sample(_OTHER_THETAS, seeded(0))])
        score = Score(study, FASTEST, TIGHT)
        count = len(candidates)
        scores = score(candidates.repeat_interleave(len(worst), 0), worst.repeat(count, 1))
    least = scores.reshape(count, -1).amin(1).nan_to_num(-torch.inf)
    least[: len(fewest)] += _SINGULAR_NOISE
    is_affordable = least >= least[-1] - AFFORDABLE
    return as_numbers(study, candidates[is_affordable.int().argmax()], whole_runs)


def as_numbers(study: Study, x: Tensor, whole_runs: bool = True) -> list[Numbers]:
    """One design x as lists, with samples in order, and equal or unused points removed."""
    values = study.layout.unpack(x[None])
    return [_numbers(*pair, whole_runs) for pair in zip(study.experiments, values, strict=True)]


def _snapped(layout: Layout, x: Tensor, reach: float) -> Tensor:
    """x, as a batch of one, with entries within `reach` of a limit moved onto it."""
    z = to_cube(layout, x[None])
    return from_cube(layout, torch.where((z - z.round()).abs() < reach, z.round(), z))


def _merged(layout: Layout, x: Tensor, reach: float) -> Tensor:
    """Sample times, or settings of a static experiment, within `reach` move to their mean."""
    full = layout.full(x)[0]
    width = (layout.upper - layout.lower).clamp_min(TINY)
    designs = layout.split(full[None].clone())
    for slots in _mergeable(layout):
        values = designs[slots[0].experiment]
        points = torch.stack([full[slot.where] for slot in slots], dim=1)
        scale = torch.stack([width[slot.where].max() for slot in slots])
        weights = values.get(WEIGHTS, full.new_ones(1)) + TINY
        means = _means(points, weights, reach * scale)
        for slot, column in zip(slots, means.T, strict=True):
            full[slot.where] = column
    return repair(layout, full[None, layout.free])


def _mergeable(layout: Layout) -> list[list[Slot]]:
    """Groups of slots that are the coordinates of points, unless they are all fixed.

    A block of samples is one group, and so are all the inputs of a static experiment.
    """
    groups = [[slot] for slot in layout.slots if slot.block.is_samples]
    for number in range(layout.count):
        groups.append([s for s in layout.slots if s.experiment == number and s.block.is_points])
    is_free = layout.upper > layout.lower
    return [slots for slots in groups if any(is_free[slot.where].any() for slot in slots)]


def _means(points: Tensor, weights: Tensor, reach: Tensor) -> Tensor:
    """Each of the points, (N, d), moved to the weighted mean of its cluster.

    A point's leader is the first point within `reach`, (d,), of it, and those with the same leader
    are a cluster. The mean is taken of offsets from the leader, so equal points stay exact.
    """
    leaders_in_parts = []
    for some in points.split(_AT_ONCE):
        poll()
        is_near = ((some[:, None] - points).abs() <= reach).all(2)
        leaders_in_parts.append(is_near.int().argmax(1))
    leaders = torch.cat(leaders_in_parts)
    offsets = points - points[leaders]
    mean_offsets = []
    for part in leaders_in_parts:
        shares = (part[:, None] == leaders) * weights
        mean_offsets.append((shares / shares.sum(1, keepdim=True)) @ offsets)
    return points[leaders] + torch.cat(mean_offsets)


def _numbers(experiment: AnyExperiment, values: Values, whole_runs: bool) -> Numbers:
    numbers = {key: batch[0].tolist() for key, batch in values.items()}
    if not isinstance(experiment, StaticExperiment):
        return {key: sorted(row) if is_sample_key(key) else row for key, row in numbers.items()}
    weights = numbers.pop(WEIGHTS)
    support: dict[tuple[float, ...], float] = {}  # the weight of each distinct point, in order
    for *point, weight in sorted(zip(*numbers.values(), weights, strict=True)):
        if weight > NO_WEIGHT:
            support[tuple(point)] = support.get(tuple(point), 0.0) + weight
    weights = list(support.values())
    if whole_runs and experiment.runs is not None:
        counts = StaticDesign({}, values[WEIGHTS].new_tensor(weights)).counts(experiment.runs)
        weights = [count / experiment.runs for count in counts.tolist()]
    columns = map(list, zip(*support, strict=True))
    return dict(zip(numbers, columns, strict=True)) | {WEIGHTS: weights}
