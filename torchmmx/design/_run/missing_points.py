"""The stage that gives a static design the points that the equivalence theorem finds missing."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchmmx._monitor import Halt

from .._describe import WEIGHTS, Values, as_values
from .._problem import Study, repair
from .context import Run
from .equivalence import OPTIMAL, equivalence
from .multistart import Multistart
from .rounding import rounded
from .solve import TIE, Outcome
from .status import Status

_SPARE_ROUNDS = 2  # beyond one for each point, since a point may also be exchanged for a better one
_NEW_SHARE = 0.3  # a new point starts with this much of an equal share of the weight


def with_missing_points(
    run: Run, solves: Multistart, best: Outcome, tolerance: float
) -> Outcome | None:
    """Solve again with further points, for as long as that gains. None if it never does."""
    points = sum(len(s.block) for s in run.study.layout.slots if s.block.key == WEIGHTS)
    improved = None
    for number in range(1, points + _SPARE_ROUNDS + 1):
        if not run.may_go_on():
            break
        stage = f"{run.starts}, addition {number}"
        run.progress.enter("adding missing points", new=False)
        # One start that was asked for is a local solve: it may gain points, but give none up.
        widen = partial(_widened, run.study, best, exchange=run.settings.starts != 1)
        try:
            start = run.checkpoint.once(f"start {stage}", partial(run.deadline.attempt, widen))
        except Halt as halt:
            run.stop = Status(halt.status)
            break
        if start is None:
            break
        outcome = solves.solve(f"solve {stage}", start.to(best.x), tolerance)
        if outcome is None or not outcome.score > best.score + TIE:
            break
        improved = best = outcome
    return improved


def _widened(study: Study, best: Outcome, exchange: bool) -> Tensor | None:
    """The design x with the missing points; None if it lacks none that it has room for."""
    values = as_values(rounded(study, best.x, best.worst, whole_runs=False), best.x)
    found = equivalence(study, values, best.worst)
    sizes = [len(slot.block) for slot in study.layout.slots if slot.block.key == WEIGHTS]
    new = [
        lacking[: max(int(exchange), size - own[WEIGHTS].shape[1])]
        for own, lacking, size in zip(values, found.lacking, sizes, strict=True)
    ]
    if found.efficiency >= OPTIMAL or not any(map(len, new)):
        return None
    designs = [_joined(*each) for each in zip(values, new, sizes, strict=True)]
    return repair(study.layout, study.layout.pack(designs))[0]


def _joined(values: Values, new: Tensor, size: int) -> Values:
    """A design of `size` points. Without room for a new point, the lightest gives way."""
    keys = [key for key in values if key != WEIGHTS]
    weights, order = values[WEIGHTS][0].sort(descending=True, stable=True)
    kept = min(len(weights), size - len(new))
    points = torch.cat([torch.stack([values[key][0] for key in keys], dim=1)[order[:kept]], new])
    weights = torch.cat([weights[:kept], weights.new_full((len(new),), _NEW_SHARE / size)])
    # Points that are still spare share the place and the weight of others.
    owners = torch.arange(size, device=weights.device) % len(points)
    weights = (weights / owners.bincount())[owners]
    return dict(zip(keys, points[owners].T[:, None], strict=True)) | {WEIGHTS: weights[None]}
