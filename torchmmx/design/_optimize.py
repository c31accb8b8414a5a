"""The max-min design problem (15)."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import ranks
from torchmmx._monitor import Halt, stop_requests
from torchmmx._solver import Record

from ._describe import AnyExperiment, Designs
from ._measure import Dynamics
from ._problem import Study, StudyOptions, make_study, seeded
from ._run import (
    CHECK,
    MESSAGES,
    Campaign,
    Deadline,
    Journal,
    Result,
    Settings,
    Watch,
    as_numbers,
    closes_on_adjoint,
    count_starts,
    judge,
    unchecked,
)
from ._search import as_start, choose_start, find_anchors, plain_start, with_reference_designs


@torch.inference_mode(False)
def optimize(
    experiment: AnyExperiment | Sequence[AnyExperiment],
    theta: Any,
    criterion: str = "D",
    standardized: bool = False,
    engine: str = "adjoint",
    *,
    subset: Sequence[int | str] | None = None,
    relative: bool = False,
    prior: Any = None,
    nominal: Any = None,
    parameters: Sequence[str] | None = None,
    start: Designs | None = None,
    starts: int | None = None,
    device: torch.device | str | None = None,
    method: str = "interior-point",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    log_dir: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callbacks: Sequence[Callable[[Record], object]] = (),
    verbose: bool = False,
    distributed: bool = False,
) -> Result:
    """Find the design whose worst case over `theta` is best.

    Args:
        experiment: an experiment, or a list of them to design together; their matrices add.
        theta: a set such as `Box`, or one point for a local design.
        criterion: "D", "A" or "E".
        standardized: take the worst efficiency against the best design for each theta.
        engine: "adjoint", on torchdiffeq; "collocation", which is implicit; or "compiled", the
            fastest. Unless `starts=1`, "adjoint" runs only the last solve, from the best design.
        subset: the parameters of interest, by name or index. The others are estimated too.
        relative: multiply each sensitivity by its parameter.
        prior: a (p, p) information matrix that is added to M.
        nominal: the theta for standard errors and pictures; by default the centre of the set.
        parameters: the names of the entries of theta.
        start: a design to start from. Without one, the best of many screened designs is used.
        starts: how many designs the solver starts from; the best result is returned. Starts
            after the first come from a population search. By default 1 for up to eight free
            numbers, and otherwise 2.
        device: by default that of `theta`. All arithmetic is in float64.

    The other arguments are those of `torchmmx.minimax`; `max_iter` and `max_time` cover all starts.
    """
    settings = Settings(engine, starts, method, tol, max_iter, max_time, seed, distributed)
    options = StudyOptions(
        criterion=criterion,
        standardized=standardized,
        subset=subset,
        relative=relative,
        prior=prior,
        nominal=nominal,
        parameters=parameters,
        device=device,
    )
    study = make_study(experiment, theta, options)
    given = None if start is None else as_start(study, start)
    hparams = {"criterion": criterion, "standardized": standardized, "engine": engine}
    hparams |= {"starts": starts, "method": method, "seed": seed, "variables": study.layout.size}
    if distributed and not ranks.is_first():
        verbose, log_dir = False, None
    watch = Watch(study, callbacks, bool(verbose), log_dir, hparams)
    with torch.no_grad(), stop_requests() as request, closing(watch):
        deadline = Deadline(settings, request, watch.pulse, study.nominal)
        result = _run(study, given, settings, checkpoint, watch, deadline)
        watch.finish(result)
    return result


def _run(
    study: Study,
    given: Tensor | None,
    settings: Settings,
    checkpoint: str | os.PathLike[str] | None,
    watch: Watch,
    deadline: Deadline,
) -> Result:
    standardized, seed = study.criterion.standardized, settings.seed
    closing_stages = 2 * closes_on_adjoint(study, settings)
    watch.stages = standardized + 2 * count_starts(study, settings) + 1 + closing_stages
    journal, explained = Journal(None, study, settings.distributed), False
    watch.enter("local designs" if standardized else "choosing a start")
    try:
        journal = deadline.attempt(partial(Journal, checkpoint, study, settings.distributed))
        if settings.engine == "compiled":
            explained = deadline.attempt(partial(_explain_fallback, study, given))
        if standardized:
            find = partial(find_anchors, study, seeded(seed))
            study = with_reference_designs(
                study, journal.once("anchors", partial(deadline.attempt, find))
            )
            watch.enter("choosing a start")
        choose = partial(choose_start, study, given, seed)
        first, worth_solving = journal.once("start 1", partial(deadline.attempt, choose))
    except Halt as halt:
        first = plain_start(study, given)
        if standardized and study.adversary is study.theta:  # no efficiency without the anchors
            return _cut_short(study, first, halt.status)
        return Campaign(study, settings, journal, watch, deadline).abandon(first, halt.status)
    first = first.to(study.nominal)
    if worth_solving:
        result = Campaign(study, settings, journal, watch, deadline).run(first)
    else:
        watch.enter("final check")
        result = _scored(study, first, seed, deadline)
    if settings.engine == "compiled" and result.engine == "collocation" and not explained:
        warnings.warn(
            "The compiled engine could not follow this model everywhere, so collocation took over.",
            stacklevel=4,
        )
    return result


def _explain_fallback(study: Study, given: Tensor | None) -> bool:
    """Whether the compiled engine gives way to collocation. It says why here, and only here."""
    values = study.layout.unpack(plain_start(study, given)[None])
    for simulation, design in zip(
        study.sensitivities("compiled", None).simulations, values, strict=True
    ):
        if isinstance(simulation, Dynamics):
            simulation.rows(design, study.nominal[None])
            if simulation.engine.name != "compiled":
                return True
    return False


def _scored(study: Study, x: Tensor, seed: int, deadline: Deadline) -> Result:
    try:
        result = deadline.attempt(partial(judge, study, as_numbers(study, x), seed, None), CHECK)
    except Halt as halt:
        return _cut_short(study, x, halt.status)
    message = "The experiment leaves nothing free, so its one design was scored."
    return dataclasses.replace(result, message=message) if result.success else result


def _cut_short(study: Study, x: Tensor, status: str) -> Result:
    result = unchecked(study, as_numbers(study, x))
    message = f"{MESSAGES[status]} {result.message}"
    return dataclasses.replace(result, status=status, message=message)
