"""Estimating θ from the readings of experiments that have been run."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmmx._arguments import as_sides, as_tensor, refuse_over, whole
from torchmmx._ode import ENGINES, FASTEST

from ._describe import (
    MOST_PARAMETERS,
    AnyDesign,
    AnyExperiment,
    Designs,
    as_designs,
    as_run,
    read_readings,
)
from ._estimate import (
    STARTS,
    Bounds,
    Dataset,
    Fit,
    assess,
    columns_of,
    estimate,
    with_estimated_noise,
)
from ._measure import as_experiments, float64_on, parameter_names
from ._problem import StudyOptions, make_study, seeded

File = str | os.PathLike[str]


@torch.inference_mode(False)
@torch.no_grad()
def fit(
    experiment: AnyExperiment | Sequence[AnyExperiment],
    design: Designs,
    readings: File | Sequence[File],
    start: Any,
    bounds: Any = None,
    *,
    parameters: Sequence[str] | None = None,
    starts: int | None = None,
    engine: str | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
    estimate_noise: bool = False,
) -> Fit:
    """Estimate theta by least squares, weighted by the experiment's noise and variability.

    Args:
        experiment: the experiment that was run, or a list with one for each file.
        design: the design that was run, or a list with one for each file; {} where the experiment
            fixes everything. Sample times and static points are taken from the files instead.
        readings: a readings.csv, or a list of them. Doses that a file lists replace the
            experiment's.
        start: a guess at theta, (p,), or several, (K, p).
        bounds: `(lower, upper)`, each a number, one for each parameter, or None. Equal bounds fix
            a parameter.
        parameters: the names of the entries of theta.
        starts: how many starts there are in all; those not given are drawn. By default 8.
        engine: as for `optimize`; by default the fastest that can integrate the model.
        device: by default that of `start`. All arithmetic is in float64.
        estimate_noise: also fit one factor on each response's noise, and scale the errors by it.
    """
    if engine not in (None, *ENGINES):
        raise ValueError(f"engine must be one of {ENGINES}, not {engine!r}")
    like = float64_on(start.device if device is None and isinstance(start, Tensor) else device)
    given = _given_starts(start, like)
    names = parameter_names(parameters, given.shape[1])
    limits = _bounds(bounds, names, like)
    given = given.clamp(*limits)
    count = whole(STARTS if starts is None else starts, "starts", 1)
    runs = [
        (each, as_run(each, chosen), read_readings(path, columns_of(each, given[0])))
        for each, chosen, path in _paired(experiment, design, readings)
    ]

    def attempt(name: str) -> tuple[Fit | None, list[Dataset]]:
        """The fit on the engine of this name, or None if no start has a value; and its data."""
        data = [Dataset(*run, name, like) for run in runs]
        found = estimate(data, given, limits, count, seeded(whole(seed, "seed", 0)))
        if found is not None and estimate_noise:
            found = with_estimated_noise(data, found, limits)
        return (None if found is None else assess(data, found, limits, names)), data

    fitted, data = attempt(engine or FASTEST)
    if engine is None and _may_be_too_stiff(fitted, data):
        fitted = attempt("collocation")[0] or fitted
    if fitted is None:
        raise ValueError(
            f"the model cannot be fitted from any start: {_why_undefined(data, given[0])}. "
            "Check the model and the readings, or give another start"
        )
    return fitted


def _may_be_too_stiff(fitted: Fit | None, data: Sequence[Dataset]) -> bool:
    """Whether a fit is unfinished and an integration failed, as the compiled engine's does on a
    model that is too stiff for it."""
    unfinished = fitted is None or fitted.status == "not_converged"
    return unfinished and any(dataset.failure for dataset in data)


def _why_undefined(data: Sequence[Dataset], theta: Tensor) -> str:
    for dataset in data:
        if cause := dataset.why_undefined(theta):
            return cause
    return "its residuals overflow"


def _default_starts(problem: Mapping[str, Any]) -> Tensor:
    """The command's starts for a fit, (K, p): the nominal theta, and a few others from across the
    set. `problem` holds the arguments of `optimize`."""
    if "theta" not in problem:
        raise ValueError("the problem has no theta to start from; give --start")
    options = StudyOptions(nominal=problem.get("nominal"), device=problem.get("device"))
    study = make_study(problem["experiment"], problem["theta"], options)
    return torch.cat([study.nominal[None], study.sample(STARTS // 2, seeded(0))[1:]])


def _given_starts(start: object, like: Tensor) -> Tensor:
    """The argument `start`, as (K, p)."""
    given = torch.atleast_2d(as_tensor(start, "start", like).detach())
    if given.ndim != 2 or not given.numel():
        raise ValueError(f"start must have shape (p,) or (K, p), not {tuple(given.shape)}")
    refuse_over(given.shape[1], "the dimension of theta", MOST_PARAMETERS, "fix some parameters")
    return given


def _paired(
    experiment: object, design: object, readings: object
) -> list[tuple[AnyExperiment, AnyDesign, File]]:
    """Each file with its experiment and design. One experiment, or one design, serves all files."""
    files: list[Any] = list(readings) if isinstance(readings, (list, tuple)) else [readings]
    if not files or not all(isinstance(file, (str, os.PathLike)) for file in files):
        raise TypeError("readings must be the path of a CSV file, or a list of such paths")
    if len({os.path.realpath(file) for file in files}) < len(files):
        raise ValueError("readings lists a file twice, which would count its readings twice")
    experiments, designs = as_experiments(experiment), as_designs({} if design is None else design)
    if {len(experiments), len(designs)} - {1, len(files)}:
        raise ValueError(
            f"there are {len(experiments)} experiments, {len(designs)} designs and {len(files)} "
            "files of readings; give one file for each, in the same order"
        )
    # Repeating serves a single experiment or design; zip drops the surplus of a full list.
    return list(zip(experiments * len(files), designs * len(files), files, strict=False))


def _bounds(given: object, names: Sequence[str], like: Tensor) -> Bounds:
    sides = []
    for side in as_sides(given, "bounds", "For rates, write bounds=(0, None)."):
        entries = side.tolist() if hasattr(side, "tolist") else side
        entries = entries if isinstance(entries, list) else [entries] * len(names)
        if len(entries) != len(names):
            raise ValueError(
                f"a side of bounds has {len(entries)} entries, but theta has {len(names)}; "
                "write bounds=(lower, upper)"
            )
        sides.append(like.new_tensor(entries))
    if not (in_order := sides[0] <= sides[1]).all():
        raise ValueError(
            f"the bounds of {names[int(in_order.int().argmin())]} are reversed or NaN; "
            "write bounds=(lower, upper), with all the lower limits first"
        )
    return Bounds(*sides)
