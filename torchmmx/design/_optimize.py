"""The max-min design problem (15)."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import ranks
from torchmmx._monitor.signals import stop_requests
from torchmmx._solver.record import Record

from ._campaign import Campaign
from ._designs import Designs
from ._experiment import AnyExperiment
from ._journal import Journal
from ._judge import judge
from ._result import Result
from ._rivals import find_anchors, with_rivals
from ._solve import Settings
from ._start import as_start, choose_start
from ._study import Study, make_study, seeded
from ._tidy import as_numbers
from ._watch import Watch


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
        engine: "adjoint", on torchdiffeq, or "collocation", which is implicit.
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
    study = make_study(
        experiment, theta, criterion, standardized, subset, relative, prior, nominal, parameters,
        device,
    )  # fmt: skip
    given = None if start is None else as_start(study, start)
    hparams = {"criterion": criterion, "standardized": standardized, "engine": engine}
    hparams |= {"starts": starts, "method": method, "seed": seed, "variables": study.layout.size}
    if distributed and not ranks.is_first():
        verbose, log_dir = False, None
    watch = Watch(study, callbacks, bool(verbose), log_dir, hparams)
    with torch.no_grad(), stop_requests(), closing(watch):
        result = _run(study, given, settings, Journal(checkpoint, study, distributed), watch)
        watch.finish(result)
    return result


def _run(
    study: Study, given: Tensor | None, settings: Settings, journal: Journal, watch: Watch
) -> Result:
    if study.criterion.standardized:
        anchors = journal.once("anchors", lambda: find_anchors(study, seeded(settings.seed)))
        study = with_rivals(study, anchors)
    first, worth_solving = journal.once(
        "start 1", lambda: choose_start(study, given, settings.seed)
    )
    first = first.to(study.nominal)
    if worth_solving:
        return Campaign(study, settings, journal, watch).run(first)
    result = judge(study, as_numbers(study, first), settings.seed, known=None)
    message = "The experiment leaves nothing free, so its one design was scored."
    return dataclasses.replace(result, message=message) if result.success else result
