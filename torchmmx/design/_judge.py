"""The verdict on a finished design: a fresh, hard search at a tight integration tolerance.

An optimiser exploits integration error, so nothing that it computed is reused as a figure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchmmx._solver.worst_case import worst_case

from ._blocks import LIMIT_TOLERANCE, Values
from ._criteria import UNIDENTIFIABLE, covariance_root, inflation, triangle
from ._information import TIGHT
from ._matching import (
    Numbers,
    as_design,
    as_values,
    broken_limits,
    is_outlandish,
    repeated,
    why_meaningless,
)
from ._objective import Score, constant
from ._result import Result
from ._state_limits import state_limits
from ._study import Study, chart_on, seeded

ENGINE = "collocation"
"""It copes with any theta, and is an independent check on the adjoint engine."""

SEARCH = 1e-7
"""Tight enough to locate the worst cases, which are then scored at `TIGHT`."""


@torch.no_grad()
def judge(
    study: Study,
    numbers: Sequence[Numbers],
    seed: int,
    known: Tensor | None,
    confirm: bool = True,
) -> Result:
    """Score a design, with `known` holding points y that are already thought to be bad."""
    values = as_values(numbers, study.nominal)
    breaches = list(broken_limits(study.experiments, numbers))
    failure, score, worst = why_meaningless(numbers), math.nan, study.nominal[None][:0]
    if failure is None and is_outlandish(study.experiments, numbers):
        failure = "it is far outside its limits"
    if failure is None:
        failure, score, worst = _worst_cases(study, values, seed, known)
    covariance = study.nominal.new_full((2, *2 * study.nominal.shape), math.nan)
    confusion, unidentifiable = None, tuple[str, ...]()
    if failure is None:
        breaches += _state_breaches(study, values, seed)
        thetas = torch.stack([study.nominal, worst[0]])
        rows = study.sensitivities(ENGINE, TIGHT)(repeated(values, 2), thetas)
        covariance = _covariance(rows, thetas if study.relative else torch.ones_like(thetas))
        unidentifiable, confusion = _confusion(study, rows[1], worst[0])
    broken = tuple(text for excess, text in breaches if excess > LIMIT_TOLERANCE)
    status, message = _verdict(broken, failure, confusion)
    designs = tuple(map(as_design, values))
    return Result(
        design=designs if study.several else designs[0],
        value=study.criterion.reported(score),
        status=status,
        message=message,
        maximizers=worst,
        covariance=covariance[0],
        unidentifiable=unidentifiable,
        broken_limits=broken,
        violation=max((excess for excess, _ in breaches), default=0.0),
        engine=ENGINE if study.dynamic else None,
        _study=study,
        _score=score,
        _worst_errors=covariance[1].diagonal().sqrt(),
    )


def _verdict(broken: Sequence[str], failure: str | None, confusion: str | None) -> tuple[str, str]:
    if broken:
        more = f"; and {len(broken) - 10} more" * (len(broken) > 10)
        return "infeasible", f"The design breaks its limits: {'; '.join(broken[:10])}{more}."
    if failure:
        return "non_finite", f"The design cannot be scored: {failure}."
    if confusion:
        return "singular", confusion
    return "evaluated", "The design keeps all its limits."


def _worst_cases(
    study: Study, values: Sequence[Values], seed: int, known: Tensor | None
) -> tuple[str | None, float, Tensor]:
    """Why the search failed if it did, the least score, and the distinct worst thetas in order."""
    loss = Score(study, ENGINE, SEARCH, constant(values), sign=-1.0)
    unused = study.nominal.new_zeros(1)
    spread = study.sample(32, seeded(seed))
    try:
        found = worst_case(loss, unused, study.adversary, seed=seed + 1).maximizers
    except ValueError:
        if (failure := loss.why_undefined()) is None:
            raise
        return failure, math.nan, study.nominal[None][:0]
    y = found if known is None else torch.cat([found, known])
    loss = Score(study, ENGINE, TIGHT, constant(values), sign=-1.0)
    losses, order = loss(unused.expand(len(y), 1), y).sort(descending=True)
    if failure := loss.why_undefined():
        return failure, math.nan, study.nominal[None][:0]
    count = len(study.names)
    thetas, (least, most) = y[order, :count], spread[:, :count].aminmax(dim=0)
    near = ((thetas[:, None] - thetas).abs() <= 0.02 * (most - least)).all(2)
    return None, -losses[0].item(), thetas[~near.tril(-1).any(1)]


def _state_breaches(
    study: Study, values: Sequence[Values], seed: int
) -> Iterator[tuple[float, str]]:
    chart, unused = chart_on(study.theta, study.nominal), study.nominal.new_zeros(1)
    thetas = chart.embed(chart.sample(64, seeded(seed)))
    for limit in state_limits(study, TIGHT, constant(values)):
        # The search tries one time for each theta, and could miss a peak that a grid sees.
        excess, positions = limit.on_grid(unused.expand(len(thetas), 1), thetas, 24)
        if excess.isnan().any():
            yield math.inf, limit.why_undefined(thetas[excess.isnan()][0])
            continue
        gridded = torch.cat([thetas, positions[:, None]], dim=1)[excess.argmax()]
        found = worst_case(limit, unused, limit.region, seed=seed + 1).maximizers[0]
        yield from sorted(limit.breaches(unused, found) + limit.breaches(unused, gridded))[-1:]


def _covariance(rows: Tensor, units: Tensor) -> Tensor:
    root = covariance_root(*triangle(rows)) * units[..., None]
    return root @ root.mT


def _confusion(study: Study, rows: Tensor, theta: Tensor) -> tuple[tuple[str, ...], str | None]:
    """The parameters that cannot be estimated, and a message if any of them is of interest."""
    lost = (inflation(rows[None])[0] > UNIDENTIFIABLE).tolist()
    silent = (rows.abs().amax(0) < 1e-100).tolist()
    names = tuple(name for name, flag in zip(study.names, lost, strict=True) if flag)
    if not any(lost[index] for index in study.criterion.subset):
        return names, None
    unseen = [name for name, flag in zip(study.names, silent, strict=True) if flag]
    mixed = [name for name in names if name not in unseen]
    faults = [f"{_joined(mixed)} cannot be told apart"] * bool(mixed)
    faults += [f"no reading depends on {_joined(unseen)}"] * bool(unseen)
    readings = len(rows) - len(study.prior_root)
    if readings < len(study.names):
        faults.append(f"{len(study.names)} parameters need as many readings, not {readings}")
    return names, (
        f"At {study.describe(theta.tolist())} the information matrix is singular: "
        f"{'; '.join(faults)}. Add samples or responses, fix or merge parameters, give a prior, "
        "or leave this theta out of the set."
    )


def _joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
