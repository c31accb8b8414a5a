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

from ._blocks import WEIGHTS
from ._campaign import Campaign
from ._candidates import even_design
from ._criteria import UNIDENTIFIABLE, inflation
from ._cube import from_cube, repair
from ._designs import Designs
from ._experiment import AnyExperiment
from ._journal import Journal
from ._judge import judge
from ._matching import as_values, matched
from ._result import Result
from ._rivals import find_anchors, with_rivals
from ._screening import first_start
from ._solve import Settings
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
    given = given_start(study, start)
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

    def choose() -> tuple[Tensor, bool]:
        if given is not None and not (study.layout.size and _singular(study, given)):
            return given, study.layout.size > 0
        screened = first_start(study, seeded(settings.seed, 1))
        return screened, not _singular(study, screened)

    first, worth_solving = journal.once("start 1", choose)
    first = first.to(study.nominal)
    if worth_solving:
        return Campaign(study, settings, journal, watch).run(first)
    result = judge(study, as_numbers(study, first), settings.seed, known=None)
    message = "The experiment leaves nothing free, so its one design was scored."
    return dataclasses.replace(result, message=message) if result.success else result


def _singular(study: Study, x: Tensor) -> bool:
    """Whether the design fails even at the centre of the set."""
    centre = study.sample(8, seeded(0))[:1, : len(study.names)]
    rows = study.sensitivities("collocation", 1e-6)(study.layout.unpack(x[None]), centre)
    lost = (inflation(rows)[0] > UNIDENTIFIABLE).tolist()
    return bool(rows.isfinite().all()) and any(lost[index] for index in study.criterion.subset)


def given_start(study: Study, start: Designs | None) -> Tensor | None:
    """The user's start within its limits, if it covers every free number."""
    layout = study.layout
    if start is None:
        open_blocks = [
            s.block for s in layout.slots if (layout.upper > layout.lower)[s.where].any()
        ]
        complete = all(block.start is not None for block in open_blocks)
        return from_cube(layout, even_design(layout))[0] if complete else None
    designs = matched(study.experiments, start)
    for slot in layout.slots:
        numbers = designs[slot.experiment][slot.block.key]
        if WEIGHTS in designs[slot.experiment]:  # an earlier result may have dropped points
            spare = 1e-3 if slot.block.key == WEIGHTS else numbers[0]
            numbers += [spare] * (len(slot.block) - len(numbers))
        if len(numbers) != len(slot.block):
            raise ValueError(
                f"start has {len(numbers)} entries in {slot.block.name}, "
                f"but the experiment has {len(slot.block)}"
            )
    return repair(layout, layout.pack(as_values(designs, study.nominal)))[0]
