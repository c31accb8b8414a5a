"""The descriptions of experiments that users write."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchmmx._arguments import as_range, refuse_over, whole

from .blocks import HORIZON, WEIGHTS, Block, horizon_range
from .noise import Noise, NoiseLevel, lognormal_effects, variability_root
from .variables import (
    MOST_ENTRIES,
    Dose,
    Free,
    Piecewise,
    Samples,
    control_blocks,
    dose_blocks,
    number_block,
    sample_blocks,
)

_HOST = torch.empty(0, dtype=torch.float64, device="cpu")  # where the arguments are checked

Sampling = Samples | Sequence[float] | Tensor


@dataclass(frozen=True, eq=False)
class Experiment:
    """An experiment on an ODE model, and what its design may choose.

    Args:
        model: `model(t, y, u, theta)` gives dy/dt. Components are last, in the order of `initial`
            and `controls`, after any leading batch dimensions.
        initial: for each state a number, a `Free`, or a function of theta.
        controls: for each input a `Piecewise`, or a constant: a number or a `Free`.
        samples: `Samples`, or a list of fixed times; or a dict with either for each response.
        horizon: the length of the experiment, a number or a `Free`.
        observe: `observe(y, theta)` gives the measured responses; all states by default.
        noise_variance: a number, one per response, a covariance matrix, or a function of the
            responses. The default is 1.
        noise_std: standard deviations instead: a number, one per response, or a function.
        limits: `{state: (lower, upper)}`, to hold at all times for every theta; None is no limit.
        doses: a list of `Dose`.
        responses: the names of the responses; by default those of the states. Without `observe`,
            a list of some states measures only these.
        subjects: how many subjects each go through this experiment.
        variability: the variances of ln theta between subjects, or their covariance matrix.
        random_effects: "lognormal", or "additive" if `variability` is that of theta itself, as for
            a logarithm; or one of these for each parameter.
    """

    model: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    initial: Mapping[str, float | Free | Callable[[Tensor], Tensor]]
    _: KW_ONLY
    controls: Mapping[str, Piecewise | Free | float] | None = None
    samples: Sampling | Mapping[str, Sampling]
    horizon: float | Free
    observe: Callable[[Tensor, Tensor], Tensor] | None = None
    noise_variance: NoiseLevel = None
    noise_std: NoiseLevel = None
    limits: Mapping[str, tuple[float | None, float | None]] | None = None
    doses: Sequence[Dose] = ()
    responses: Sequence[str] | None = None
    subjects: int = 1
    variability: Sequence[float | Sequence[float]] | Tensor | None = None
    random_effects: str | Sequence[str] = "lognormal"

    def __post_init__(self) -> None:
        _check_common(self, "initial", self.initial)
        if self.controls:
            _check_names("controls", self.controls)
        if self.observe is not None and not callable(self.observe):
            raise TypeError("observe must be a function observe(y, theta), or None for all states")
        if self.limits:
            _check_names("limits", self.limits)
        for name, limit in (self.limits or {}).items():
            if name not in self.initial:
                raise ValueError(f"limits names {name!r}, but the states are {list(self.initial)}")
            as_range(limit, f"limits[{name!r}]")
        whole(self.subjects, "subjects", 1)
        lognormal_effects(self.random_effects, variability_root(self.variability, _HOST))
        self._check_responses()
        self._check_samples_by_response()
        self._check_doses()
        horizon, *rest = blocks_of(self)
        if horizon.upper[0] <= 0 or horizon.lower[0] < 0:
            raise ValueError("horizon must be positive: an experiment starts at time 0")
        horizon_range(horizon, rest)

    def _check_responses(self) -> None:
        given = self.responses
        if given is None:
            return
        _check_response_names(given)
        renames_states = len(given) == len(self.initial)
        selects_states = set(given) <= set(self.initial)
        if self.observe is None and not (renames_states or selects_states):
            raise ValueError(
                f"without observe, responses must name some of the states {list(self.initial)}"
                f", or give a name for each of them; got {given}"
            )

    def _check_samples_by_response(self) -> None:
        if not isinstance(self.samples, Mapping):
            return
        _check_names("samples", self.samples)
        names = list(self.responses or self.initial)
        if unknown := [name for name in self.samples if name not in names]:
            raise ValueError(
                f"samples names {unknown}, but the responses are {names}; "
                "name what observe returns with responses=[...]"
            )
        if Noise(self.noise_variance, self.noise_std, _HOST).correlated:
            raise ValueError(
                "correlated noise needs the responses to be measured together: give one list of "
                "samples for them all, or one variance for each response"
            )

    def _check_doses(self) -> None:
        doses = [self.doses] if isinstance(self.doses, Dose) else self.doses or ()
        if not isinstance(doses, (list, tuple)) or not all(isinstance(d, Dose) for d in doses):
            raise TypeError("doses must be a list of design.Dose")
        object.__setattr__(self, "doses", tuple(doses))
        for dose in doses:
            if dose.state not in self.initial:
                raise ValueError(
                    f"a dose goes into {dose.state!r}, but the states are {list(self.initial)}"
                )


@dataclass(frozen=True, eq=False)
class StaticExperiment:
    """Independent runs of a model without time, at settings that the design chooses and weighs.

    Args:
        model: `model(x, theta)` gives the responses; x holds the inputs, components last.
        inputs: for each input a `Free`, or a fixed number.
        points: the most distinct settings to use. Those not needed are dropped.
        runs: the number of runs, to which the weights are rounded. Without it the weights are
            continuous, and the information is that of one run.
        noise_variance, noise_std: as for `Experiment`.
        responses: the names of the responses, which head their columns of readings.
    """

    model: Callable[[Tensor, Tensor], Tensor]
    inputs: Mapping[str, Free | float]
    _: KW_ONLY
    points: int
    runs: int | None = None
    noise_variance: NoiseLevel = None
    noise_std: NoiseLevel = None
    responses: Sequence[str] | None = None

    def __post_init__(self) -> None:
        _check_common(self, "inputs", self.inputs)
        if self.responses is not None:
            _check_response_names(self.responses)
            if shared := [name for name in self.responses if name in self.inputs]:
                raise ValueError(f"{shared[0]!r} names an input and a response; rename one")
        points = whole(self.points, "points", 1)
        refuse_over(points, "points", MOST_ENTRIES, "p(p + 1) / 2 suffice for one theta")
        if self.runs is not None and whole(self.runs, "runs", 1) < points:
            raise ValueError(f"{self.runs} runs cannot cover {points} points; lower points")
        blocks_of(self)  # checks the inputs


AnyExperiment = Experiment | StaticExperiment


def blocks_of(experiment: AnyExperiment) -> list[Block]:
    """The blocks of a design for this experiment, free or fixed. A horizon comes first."""
    if isinstance(experiment, StaticExperiment):
        count = experiment.points
        points = [number_block(("points", n), x, count) for n, x in experiment.inputs.items()]
        least_weight = 1.0 if count == 1 else 0.0
        return [*points, Block(WEIGHTS, (least_weight,) * count, (1.0,) * count)]
    found = [number_block(HORIZON, experiment.horizon)]
    for name, value in experiment.initial.items():
        if not callable(value):
            found.append(number_block(("initial", name), value))
    found += sample_blocks(experiment.samples)
    for name, control in (experiment.controls or {}).items():
        found += control_blocks(name, control)
    for index, dose in enumerate(experiment.doses):
        found += dose_blocks(index, dose)
    return found


def response_names(experiment: AnyExperiment, count: int) -> tuple[str, ...]:
    """The names of the responses, once a call of the model has shown that there are `count`."""
    if isinstance(experiment, Experiment):
        names = tuple(experiment.responses or experiment.initial)
        if len(names) == count:
            return names
        if experiment.responses or isinstance(experiment.samples, Mapping):
            raise ValueError(
                f"observe returns {count} responses, but they are named {list(names)}; "
                "give one name for each in responses=[...]"
            )
    elif experiment.responses:
        if len(experiment.responses) != count:
            raise ValueError(
                f"model returns {count} responses, but they are named "
                f"{list(experiment.responses)}; give one name for each in responses=[...]"
            )
        return tuple(experiment.responses)
    return ("response",) if count == 1 else tuple(f"response {i + 1}" for i in range(count))


def _check_common(experiment: AnyExperiment, argument: str, variables: object) -> None:
    if not callable(experiment.model) or isinstance(experiment.model, type):
        raise TypeError("model must be a function or an instance of nn.Module")
    _check_names(argument, variables)
    Noise(experiment.noise_variance, experiment.noise_std, _HOST)  # checks them


def _check_response_names(given: object) -> None:
    if not isinstance(given, (list, tuple)) or not all(isinstance(n, str) for n in given):
        raise TypeError('responses must be a list of names, like ["plasma", "urine"]')
    if not given or len(set(given)) < len(given):
        raise ValueError(f"responses must be different names, at least one; got {given}")


def _check_names(argument: str, given: object) -> None:
    if not isinstance(given, Mapping) or not given or not all(isinstance(n, str) for n in given):
        raise TypeError(f'{argument} must be a dict with a name for each entry, like {{"y1": ...}}')
