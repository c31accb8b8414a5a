"""One design problem with its arguments checked: experiments, set of theta and criterion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmmx._arguments import as_tensor, refuse_over
from torchmmx._numerics import TINY, seeded_generator
from torchmmx._ode import Engine
from torchmmx._sets import Chart, Finite, Place, UncertaintySet, chart_of, device_of

from .._describe import MOST_ENTRIES, MOST_PARAMETERS, WEIGHTS, AnyExperiment, Experiment, blocks_of
from .._measure import (
    OPTIMALITIES,
    Criterion,
    Sensitivities,
    as_experiments,
    checked_target,
    float64_on,
    parameter_names,
    prior_root,
    refuse_zeros,
)
from .layout import Layout

_BATCH_ENTRIES = 2**23
"""Sensitivities in one call of the solver or the final check: 64 MiB for each copy of them."""

_SOLVER_BATCH = 1024  # the solver's own cap on the members of a call
_SEGMENTS_PER_DOSE = 4  # the most integration segments that one dose adds
_SET_SAMPLE = 256  # points of the set of theta, from which its centre and its signs are read
_TARGET_TRIALS = 16  # of those points, at which a target is checked


@dataclass(frozen=True, eq=False)
class Study:
    """A design problem. Results hold it, so pickles depend on the names of its attributes.

    The worst case is sought in `adversary`: the set `theta`, or for a standardized criterion that
    set paired with reference designs. Either way its points y begin with theta.
    """

    experiments: tuple[AnyExperiment, ...]
    several: bool  # whether the experiments came as a list, so that the designs do too
    theta: UncertaintySet
    adversary: UncertaintySet
    nominal: Tensor  # (p,); it also stands for the problem's device and dtype
    names: tuple[str, ...]  # of the parameters
    criterion: Criterion
    relative: bool
    prior_root: Tensor  # rows whose Gram matrix is the prior

    def __setstate__(self, state: dict[str, object]) -> None:
        """Take the fields alone. What an earlier release cached beside them has other attributes
        than today's, and is computed again on use."""
        vars(self).update({each.name: state[each.name] for each in fields(self)})

    @cached_property
    def layout(self) -> Layout:
        return Layout([blocks_of(experiment) for experiment in self.experiments], self.nominal)

    @cached_property
    def chart(self) -> Chart:
        return chart_on(self.adversary, self.nominal)

    @cached_property
    def local(self) -> bool:
        """Whether theta is a single point."""
        chart = chart_on(self.theta, self.nominal)
        return chart.finite and chart.choices == 1

    @property
    def dynamic(self) -> bool:
        """Whether any experiment has an ODE."""
        return any(isinstance(experiment, Experiment) for experiment in self.experiments)

    @cached_property
    def entries_per_member(self) -> int:
        """About how many states and sensitivities one design has at one theta."""
        odes = [each for each in self.experiments if isinstance(each, Experiment)]
        every_block = [slot.block for slot in self.layout.slots]
        events = sum(len(block) for block in every_block if block.is_times or block.key == WEIGHTS)
        events += _SEGMENTS_PER_DOSE * sum(len(dose.times) for each in odes for dose in each.doses)
        states = max((len(each.initial) for each in odes), default=1)
        parameters = len(self.names)
        return (events * states + parameters) * (parameters + 1)

    @cached_property
    def max_batch(self) -> int | None:
        """The most members in one call; None where the solver's own cap is small enough."""
        fitting = max(1, _BATCH_ENTRIES // self.entries_per_member)
        return fitting if fitting < _SOLVER_BATCH else None

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """At most `count` points y that cover the set and its boundary."""
        return self.chart.embed(self.chart.sample(count, generator))

    def at(self, theta: Tensor) -> Study:
        """The local design problem at one theta, with the plain criterion."""
        point = Finite(theta[None])
        plain = replace(self.criterion, standardized=False)
        return replace(self, theta=point, adversary=point, criterion=plain)

    def sensitivities(self, engine: str, tolerance: float | None) -> Sensitivities:
        return Sensitivities(self.experiments, self.prior_root, self.relative, engine, tolerance)

    def describe(self, y: Sequence[float]) -> str:
        """The theta with which y begins, as in "a = 1, k = 0.5"."""
        return ", ".join(f"{name} = {v:.6g}" for name, v in zip(self.names, y, strict=False))


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyOptions:
    """The arguments that `optimize` and `evaluate` share, as given; `make_study` checks them."""

    criterion: str = "D"
    standardized: bool = False
    subset: Sequence[int | str] | None = None
    relative: bool = False
    prior: object = None
    nominal: object = None
    parameters: Sequence[str] | None = None
    device: torch.device | str | None = None
    target: object = None


def make_study(experiment: object, theta: object, options: StudyOptions) -> Study:
    """Check the user's arguments. A standardized study still needs `with_reference_designs`."""
    experiments = as_experiments(experiment)
    if options.criterion not in list(OPTIMALITIES):  # a mistaken list has no hash
        raise ValueError(
            f'criterion must be "D", "A" or "E", not {options.criterion!r}; '
            'for Ds, add subset=[...] to "D"'
        )
    like = float64_on(_device_of(theta) if options.device is None else options.device)
    region = theta if isinstance(theta, UncertaintySet) else _single_point(theta, like)
    chart = chart_on(region, like)
    refuse_over(chart.dim, "the dimension of theta", MOST_PARAMETERS, "fix some parameters")
    for each in experiments:
        for block in blocks_of(each):
            refuse_over(len(block), f"the length of {block.name}", MOST_ENTRIES, "thin it out")
    thetas = _sample_of_set(chart)
    nominal = _nominal(options.nominal, thetas, chart.finite)
    names = parameter_names(options.parameters, len(nominal))
    if options.relative:
        least, most = torch.cat([thetas, nominal[None]]).aminmax(dim=0)
        refuse_zeros((thetas == 0).any(0) if chart.finite else least * most <= 0, names)
    trial_thetas = torch.cat([nominal[None], thetas[:_TARGET_TRIALS]])
    return Study(
        experiments,
        several=isinstance(experiment, (list, tuple)),
        theta=region,
        adversary=region,
        nominal=nominal,
        names=names,
        criterion=_criterion(options, names, trial_thetas),
        relative=bool(options.relative),
        prior_root=prior_root(options.prior, len(nominal), like),
    )


def engine_name(engines: Sequence[Engine]) -> str | None:
    """The engine to report: collocation if it took over in any experiment, None without ODEs."""
    names = {engine.name for engine in engines}
    return "collocation" if "collocation" in names else next(iter(names), None)


def chart_on(region: UncertaintySet, like: Tensor) -> Chart:
    return chart_of(region, Place(like.device, like.dtype), "theta")


def seeded(*seeds: int) -> torch.Generator:
    """A generator for one purpose, so that a resumed run needs no record of earlier draws."""
    return seeded_generator(hash(seeds) % 2**63)


def _device_of(theta: object) -> torch.device | None:
    if isinstance(theta, UncertaintySet):
        return device_of(theta)
    return theta.device if isinstance(theta, Tensor) else None


def _single_point(theta: object, like: Tensor) -> Finite:
    point = as_tensor(theta, "theta", like).detach()
    if point.ndim > 1 or not point.numel():
        raise ValueError(
            f"theta has shape {tuple(point.shape)}, but must be one point of shape (p,) or a set: "
            "Box(lower, upper) for ranges, Finite(points) for several points"
        )
    return Finite(point.reshape(1, -1))


def _sample_of_set(chart: Chart) -> Tensor:
    """Points that cover the set of theta, a central one first: (·, p)."""
    thetas = chart.embed(chart.sample(_SET_SAMPLE, seeded(0)))
    if not thetas.is_floating_point():
        raise TypeError("theta must hold parameter values: use Finite(points), not Finite(k)")
    refuse_over(thetas.shape[1], "the dimension of theta", MOST_PARAMETERS, "fix some parameters")
    return thetas


def _nominal(given: object, thetas: Tensor, finite: bool) -> Tensor:
    """The given point, or the centre of the set; of a finite set, its most central member."""
    if given is not None:
        point = as_tensor(given, "nominal", thetas).detach().reshape(-1)
        if point.shape != thetas.shape[1:]:
            raise ValueError(f"nominal has {len(point)} entries, but theta has {thetas.shape[1]}")
        return point
    if not finite:
        return thetas[0]
    offsets = (thetas - thetas.mean(0)) / thetas.std(0, correction=0).clamp_min(TINY)
    return thetas[offsets.norm(dim=1).argmin()]


def _criterion(options: StudyOptions, names: tuple[str, ...], trial_thetas: Tensor) -> Criterion:
    subset = _subset(options.subset, names)
    target = None
    if options.target is not None:
        if options.subset is not None:
            raise ValueError("give subset or target, not both: a target can return parameters too")
        target, count = checked_target(
            options.target, bool(options.relative), options.criterion, trial_thetas
        )
        subset = tuple(range(count))
    return Criterion(options.criterion, subset, bool(options.standardized), target)


def _subset(given: object, names: tuple[str, ...]) -> tuple[int, ...]:
    if given is None:
        return tuple(range(len(names)))
    if not isinstance(given, (list, tuple, range)):
        raise TypeError("subset must be a list of parameter names, or of indices into theta")
    indices = [names.index(entry) if entry in names else entry for entry in given]
    valid = all(type(index) is int and 0 <= index < len(names) for index in indices)
    if not indices or not valid or len(set(indices)) < len(indices):
        raise ValueError(
            f"subset must list different parameters, by name from {list(names)} or by index "
            f"from 0 to {len(names) - 1}; got {list(given)}"
        )
    return tuple(indices)
