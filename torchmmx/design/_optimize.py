"""`optimize`: the paper's max-min design problem (15), from the user's arguments to a result."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from torchmmx._monitor import Stop
from torchmmx._ranks import group_for
from torchmmx._solver import Options, Record

from ._describe import AnyExperiment, Designs
from ._problem import StudyOptions, make_study
from ._report import log_pictures
from ._run import DesignOptions, Result, RunReporter, run_stages
from ._search import as_start


@torch.inference_mode(False)
def optimize(
    experiment: AnyExperiment | Sequence[AnyExperiment],
    theta: Any,
    criterion: str = "D",
    standardized: bool = False,
    engine: str = "adjoint",
    *,
    subset: Sequence[int | str] | None = None,
    target: Callable[[Tensor], Tensor] | None = None,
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
        target: `target(theta)`, from (..., p) to (..., k), gives what is to be known well in place
            of theta. M may then be singular.
        relative: multiply each sensitivity by its parameter.
        prior: a (p, p) information matrix that is added to M.
        nominal: the theta for standard errors and pictures; by default the centre of the set.
        parameters: the names of the entries of theta.
        start: a design to start from. Without one, the best of many screened designs is used.
        starts: how many designs the solver starts from; the best result is returned. Starts
            after the first come from a search among optima. By default 1 for up to eight free
            numbers, and otherwise 2.
        device: by default that of `theta`. All arithmetic is in float64.

    The other arguments are those of `torchmmx.minimax`; `max_iter` and `max_time` cover all starts.
    """
    stop = Stop(max_time)
    group = group_for(distributed)
    solver = Options(method, tol, seed=seed, group=group)
    options = DesignOptions(engine, starts, solver, max_iter)
    study_options = StudyOptions(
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
    study = make_study(experiment, theta, study_options)
    given = None if start is None else as_start(study, start)
    hparams = {
        "criterion": criterion,
        "standardized": standardized,
        "engine": engine,
        "starts": starts,
        "method": method,
        "seed": seed,
        "variables": study.layout.size,
    }
    if not group.is_first:
        verbose = False
        log_dir = None
    as_rank = group.taking_part(study.nominal.device)
    progress = RunReporter(study, callbacks, bool(verbose), log_dir, hparams)
    with torch.no_grad(), as_rank, stop.listening(), closing(progress):
        options = group.as_first(options)
        stop.max_time = group.as_first(max_time)  # which each rank counts on its own clock
        result = run_stages(study, given, options, checkpoint, progress, stop)
        progress.finish(result, log_pictures)
    return result
