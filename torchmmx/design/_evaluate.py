"""Scoring a design that someone else chose."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._describe import AnyExperiment, Designs, matched
from ._problem import StudyOptions, make_study, seeded
from ._run import Result, final_check
from ._search import find_local_designs, with_reference_designs


@torch.inference_mode(False)
@torch.no_grad()
def evaluate(
    experiment: AnyExperiment | Sequence[AnyExperiment],
    design: Designs,
    theta: Any,
    *,
    criterion: str = "D",
    standardized: bool = False,
    subset: Sequence[int | str] | None = None,
    target: Callable[[Tensor], Tensor] | None = None,
    relative: bool = False,
    prior: Any = None,
    nominal: Any = None,
    parameters: Sequence[str] | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
) -> Result:
    """The worst case of a given design, and the limits that it breaks.

    The arguments are those of `optimize`, whose final check this is. The status is "evaluated",
    or without success "infeasible", "singular", "non_finite" or "unconfirmed".
    """
    options = StudyOptions(
        criterion=criterion,
        standardized=standardized,
        subset=subset,
        target=target,
        relative=relative,
        prior=prior,
        nominal=nominal,
        parameters=parameters,
        device=device,
    )
    study = make_study(experiment, theta, options)
    numbers = matched(study.experiments, design)
    if standardized:
        study = with_reference_designs(study, find_local_designs(study, seeded(seed)))
    return final_check(study, numbers, seed, known=None)
