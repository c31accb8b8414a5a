"""From the solver's last iterate to a design for the lab.

An interior point stops just short of its bounds, and replicates differ in their last digits.
Both are put right as far as that costs nothing in the criterion.
"""

from __future__ import annotations

import torch
from torch import Tensor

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
from .._problem import Layout, Score, Study, from_cube, repair, seeded, state_limits, to_cube
from .._search import on_fewest_points

REACHES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 0.0)
"""How far an entry may be moved, as a fraction of its range."""

AFFORDABLE = 1e-7
"""The score that rounding may cost: below the digits that a summary shows."""

NO_WEIGHT = 1e-12
"""A point of a static design with no more weight than this is dropped."""

# The score of a singular design is lower by about (rounding error / the criterion's ridge)².
_SINGULAR_NOISE = 1e-6
_OTHER_THETAS = 8  # one would do, were none of them special
_TINY = 1e-300  # keeps a range or a sum of weights above zero

_AT_ONCE = 256
"""Points that are compared with all others in one go, which keeps the memory linear."""


def rounded(study: Study, x: Tensor, worst: Tensor, whole_runs: bool = True) -> list[Numbers]:
    """The design near x that keeps its limits exactly; `worst` holds the worst cases y at x."""
    layout = study.layout
    # Snapping a level to its bound could push a state over its limit; moving samples cannot.
    snap = not state_limits(study, None)
    options = torch.cat(
        [_merged(layout, _snapped(layout, x, reach if snap else 0.0), reach) for reach in REACHES]
    )
    with torch.no_grad():
        theta = worst[:1, : len(study.names)]
        fewest = on_fewest_points(study, x[None], theta, lambda x: _merged(layout, x, REACHES[0]))
        if len(fewest):  # it is fitted to one theta, and could be singular at any other
            options = torch.cat([fewest, options])
            worst = torch.cat([worst, study.sample(_OTHER_THETAS, seeded(0))])
        score = Score(study, FASTEST, TIGHT)
        scores = score(options.repeat_interleave(len(worst), 0), worst.repeat(len(options), 1))
    least = scores.reshape(len(options), -1).amin(1).nan_to_num(-torch.inf)
    least[: len(fewest)] += _SINGULAR_NOISE
    choice = (least >= least[-1] - AFFORDABLE).int().argmax()  # the widest reach that is free
    return as_numbers(study, options[choice], whole_runs)


def as_numbers(study: Study, x: Tensor, whole_runs: bool = True) -> list[Numbers]:
    values = study.layout.unpack(x[None])
    return [_numbers(*pair, whole_runs) for pair in zip(study.experiments, values, strict=True)]


def _snapped(layout: Layout, x: Tensor, reach: float) -> Tensor:
    z = to_cube(layout, x[None])
    return from_cube(layout, torch.where((z - z.round()).abs() < reach, z.round(), z))


def _merged(layout: Layout, x: Tensor, reach: float) -> Tensor:
    """Sample times, or settings of a static experiment, within `reach` move to their mean."""
    full = layout.full(x)[0]
    width = (layout.upper - layout.lower).clamp_min(_TINY)
    groups = [[slot] for slot in layout.slots if slot.block.is_samples]
    for number in range(layout.count):
        groups.append([s for s in layout.slots if s.experiment == number and s.block.is_points])
    designs = layout.split(full[None].clone())
    for slots in groups:
        if not any((layout.upper > layout.lower)[slot.where].any() for slot in slots):
            continue
        values = designs[slots[0].experiment]
        points = torch.stack([full[slot.where] for slot in slots], dim=1)
        scale = torch.stack([width[slot.where].max() for slot in slots])
        means = _means(points, values.get(WEIGHTS, full.new_ones(1)) + _TINY, reach * scale)
        for slot, column in zip(slots, means.T, strict=True):
            full[slot.where] = column
    return repair(layout, full[None, layout.free])


def _means(points: Tensor, weights: Tensor, reach: Tensor) -> Tensor:
    """For each point, the mean of those that have the same first point within `reach`."""
    firsts, shifts = [], []
    for some in points.split(_AT_ONCE):
        poll()
        firsts.append(((some[:, None] - points).abs() <= reach).all(2).int().argmax(1))
    group = torch.cat(firsts)
    for first in firsts:
        shares = (first[:, None] == group) * weights
        shifts.append((shares / shares.sum(1, keepdim=True)) @ (points - points[group]))
    return points[group] + torch.cat(shifts)


def _numbers(experiment: AnyExperiment, values: Values, whole_runs: bool) -> Numbers:
    numbers = {key: batch[0].tolist() for key, batch in values.items()}
    if not isinstance(experiment, StaticExperiment):
        return {key: sorted(row) if is_sample_key(key) else row for key, row in numbers.items()}
    weights = numbers.pop(WEIGHTS)
    support: dict[tuple[float, ...], float] = {}
    for *point, weight in sorted(zip(*numbers.values(), weights, strict=True)):
        if weight > NO_WEIGHT:
            support[tuple(point)] = support.get(tuple(point), 0.0) + weight
    weights = list(support.values())
    if whole_runs and experiment.runs is not None:
        counts = StaticDesign({}, values[WEIGHTS].new_tensor(weights)).counts(experiment.runs)
        weights = [count / experiment.runs for count in counts.tolist()]
    columns = map(list, zip(*support, strict=True))
    return dict(zip(numbers, columns, strict=True)) | {WEIGHTS: weights}
