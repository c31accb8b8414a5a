"""The weighted sensitivities of an experiment, for a batch of designs and parameters.

Each member of a batch pairs one design with one θ. A reading with the noise covariance Σ gives the
rows Σ^(-1/2) ∂(responses)/∂θ. Stacked, these are the paper's Q of (14), and QᵀQ is the information
matrix. `Dynamics` gets them by integrating an ODE with its sensitivities S = ∂y/∂θ, and
`Regression` by differentiating a static model.

In shapes, B counts members, N times or points, n states, r responses and p parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import STATE_FLOOR, Course, Doses, Engine, System, pick

from .._describe import (
    DOSE_PARTS,
    HORIZON,
    SAMPLES,
    WEIGHTS,
    Experiment,
    Noise,
    StaticExperiment,
    Values,
    control_keys,
    dose_key,
    lognormal_effects,
    placed,
    response_names,
    variability_root,
)
from .jacobian import scalar_with_jacobian, with_jacobian

DECAYED = 1e-2 * STATE_FLOOR
"""Under this share of its peak, a state has too few right digits for a reading to rest on."""

DECAYED_SHARE = 1e-6
"""If decayed states supply more than this share of the sensitivities to a parameter, the batch is
integrated again with a lower floor on the error control."""

_SHORTEST_INFUSION = 1e-8
"""A share of the horizon. A free duration may reach 0, where the rate would be infinite. At this
length, the difference from a bolus is about as small as the rounding error of the duration."""

_LEAST_WEIGHT = 1e-30  # keeps the square root differentiable at a point without weight


class Regression:
    """Computes the responses and the rows Q of a static experiment."""

    def __init__(self, experiment: StaticExperiment, like: Tensor) -> None:
        self.experiment = experiment
        self.noise = Noise(experiment.noise_variance, experiment.noise_std, like)
        self.model = placed(experiment.model, like)

    def rows(self, values: Values, theta: Tensor) -> Tensor:
        """Q, (B, N·r, p): the rows of each point, times the square root of its number of runs."""
        rows = self.noise.weigh(*self.responses(self.inputs(values), theta))
        weights = values[WEIGHTS].clamp_min(0) + _LEAST_WEIGHT
        runs = (self.experiment.runs or 1) * weights / weights.sum(1, keepdim=True)
        return (rows * runs.sqrt()[..., None, None]).flatten(1, 2)

    def inputs(self, values: Values) -> Tensor:
        """The design's points, (B, N, inputs)."""
        return torch.stack([values["points", name] for name in self.experiment.inputs], dim=-1)

    def responses(self, inputs: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The responses at `inputs`, (B, N, r), and their Jacobian in θ, (B, N, r, p)."""
        theta = theta[:, None].expand(-1, inputs.shape[1], -1)
        return with_jacobian(lambda shift: self.model(inputs, theta + shift), theta, "model")


class Dynamics:
    """Computes the responses and the rows Q of an ODE experiment.

    Each instance has its own engine, because an engine starts from its last solutions.
    """

    def __init__(
        self, experiment: Experiment, like: Tensor, engine: str, tolerance: float | None
    ) -> None:
        self.experiment = experiment
        self.noise = Noise(experiment.noise_variance, experiment.noise_std, like)
        self.observe = placed(experiment.observe, like) or _chosen_states(experiment)
        self.variability = variability_root(experiment.variability, like)
        self.dosing = Dosing(experiment, like)
        self.initial = {name: placed(given, like) for name, given in experiment.initial.items()}
        self.system = System(engine, placed(experiment.model, like), tolerance)

    @property
    def engine(self) -> Engine:
        return self.system.engine

    def rows(self, values: Values, theta: Tensor) -> Tensor:
        """Rows Q, (B, ·, p), such that QᵀQ is the information of all the subjects."""
        rows = self.readings(values, theta)
        if self.variability is not None:
            self.require_positive(theta)
            rows = _without_random_effects(rows, self.effects(theta))
        subjects = self.experiment.subjects
        return rows if subjects == 1 else rows * subjects**0.5

    def effects(self, theta: Tensor) -> Tensor:
        """The Jacobian of a subject's θ in its k standard normal random effects: (B, p, k)."""
        if self.variability is None:
            return theta.new_zeros(*theta.shape, 0)
        self._require_all_covered(theta)
        return theta.where(self._lognormal, 1)[..., None] * self.variability

    def require_positive(self, theta: Tensor) -> None:
        """Raise ValueError if a parameter that varies log-normally has no logarithm at some θ."""
        if self.variability is None:
            return
        self._require_all_covered(theta)
        refused = (theta <= 0) & self._lognormal & self.variability.any(1)
        if refused.any():
            member, index = refused.nonzero()[0].tolist()
            raise ValueError(
                f"variability is the variance of ln theta, but theta[{index}] can be "
                f"{theta[member, index]:.6g}. If it is a logarithm, or may have either sign, give "
                'random_effects="additive"; otherwise keep it above zero'
            )

    @cached_property
    def _lognormal(self) -> Tensor:
        """Which parameters have log-normal effects: (p,)."""
        assert self.variability is not None
        lognormal = lognormal_effects(self.experiment.random_effects, self.variability)
        with torch.inference_mode(False):  # a later call may need it for a gradient
            return self.variability.new_tensor(lognormal, dtype=torch.bool)

    def _require_all_covered(self, theta: Tensor) -> None:
        if len(self._lognormal) != theta.shape[1]:
            raise ValueError(
                f"variability covers {len(self._lognormal)} parameters, but theta has "
                f"{theta.shape[1]}; give 0 for a parameter that all subjects share"
            )

    def readings(self, values: Values, theta: Tensor) -> Tensor:
        """Q for one subject, (B, readings, p).

        The rows are all responses of each sample in turn. If the responses have their own sample
        times, they are all samples of each response in turn.
        """
        if isinstance(self.experiment.samples, Mapping):
            own_times = {name: values[*SAMPLES, name] for name in self.experiment.samples}
            times = torch.cat(list(own_times.values()), dim=1)
        else:
            own_times = {}
            times = values[SAMPLES]
        timeline = self._timeline(values, times)
        solution = self._solve(values, theta, timeline)
        rows = self._weighted(solution, theta, own_times)
        if self._rest_on_decayed_states(rows, solution, theta, own_times):
            with self.engine.deep_floor():
                return self._weighted(self._solve(values, theta, timeline), theta, own_times)
        return rows

    def responses(self, values: Values, theta: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The responses at `times`, (B, N, r), and their Jacobian in θ, (B, N, r, p).

        The times, (B, N), may come in any order. Neither result is weighted by the noise.
        """
        return self._observed(self._solve(values, theta, self._timeline(values, times)), theta)

    def resolved_responses(
        self, values: Values, theta: Tensor, times: Tensor, just_given: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `responses`, for readings to be fitted, which may lie far down a decay.

        A reading at the moment of a bolus is taken before it, except for as many of each dose as
        `just_given`, (B, N, doses), counts.
        """
        # A logarithm, or noise in proportion, magnifies the error of a state near zero.
        with self.engine.deep_floor() if self.observe or self.noise.function else nullcontext():
            solution = self._solve(values, theta, self._timeline(values, times))
        if just_given is not None and just_given.any():
            solution = _after_boluses(solution, self.dosing(values, theta), just_given)
        return self._observed(solution, theta)

    def trajectory(self, values: Values, theta: Tensor, times: Tensor) -> Tensor:
        """The states alone, (B, N, n), which cost far less than with their sensitivities."""
        timeline = self._timeline(values, times)
        initial, _ = self._initial_state(values, theta)
        states = self.system.states(theta, initial, timeline.course, self.dosing(values, theta))
        return pick(states, timeline.readings)

    def _rest_on_decayed_states(
        self, rows: Tensor, solution: _Trajectories, theta: Tensor, own_times: Mapping[str, Tensor]
    ) -> bool:
        """Whether any member's rows depend on states too small for the error control to resolve.

        That needs something that magnifies a small state: `observe`, which may take a logarithm,
        or noise in proportion to the response.
        """
        if self.observe is None and self.noise.function is None:
            return False
        states, sensitivities, peaks = solution
        decayed = (states.abs() < DECAYED * peaks) & (states != 0)
        if not decayed.any():
            return False
        with torch.no_grad():
            resolved = solution._replace(sensitivities=sensitivities * ~decayed[..., None])
            from_decayed = rows - self._weighted(resolved, theta, own_times)
            negligible = from_decayed.abs().amax(1) <= DECAYED_SHARE * rows.abs().amax(1)
        return bool((decayed.any((1, 2)) & ~negligible.all(1)).any())

    def _weighted(
        self, solution: _Trajectories, theta: Tensor, own_times: Mapping[str, Tensor]
    ) -> Tensor:
        """The rows of `readings`. `own_times` is empty if all responses share their times."""
        responses, jacobian = self._observed(solution, theta)
        names = response_names(self.experiment, responses.shape[-1])
        if not own_times:
            return self.noise.weigh(responses, jacobian).flatten(1, 2)
        indices = [
            torch.full_like(times, names.index(name), dtype=torch.long)
            for name, times in own_times.items()
        ]
        measured = torch.cat(indices, dim=1)[..., None]  # (B, N, 1): the response at each time
        rows = jacobian.take_along_dim(measured[..., None], dim=2)[:, :, 0]
        return rows / self.noise.deviations(responses, measured)

    def _observed(self, solution: _Trajectories, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The responses h(y, θ), and their Jacobian (∂h/∂y) S + ∂h/∂θ."""
        states, sensitivities, _ = solution
        observe = self.observe
        if observe is None:
            return states, sensitivities
        theta = theta[:, None].expand(-1, states.shape[1], -1)

        def shifted(shift: Tensor) -> Tensor:
            return observe(states + (sensitivities @ shift[..., None])[..., 0], theta + shift)

        return with_jacobian(shifted, theta, "observe")

    def _solve(self, values: Values, theta: Tensor, timeline: _Timeline) -> _Trajectories:
        states, sensitivities = self.system.solve(
            theta, *self._initial_state(values, theta), timeline.course, self.dosing(values, theta)
        )
        peaks = states.detach().abs().amax(1, keepdim=True)
        edges = timeline.readings
        return _Trajectories(pick(states, edges), pick(sensitivities, edges), peaks)

    def _timeline(self, values: Values, times: Tensor) -> _Timeline:
        keys = map(control_keys, self.experiment.controls or {})
        profiles = [_Profile(values[levels], values[switches]) for levels, switches in keys]
        return _merged_timeline(times, profiles, values[HORIZON])

    def _initial_state(self, values: Values, theta: Tensor) -> tuple[Tensor, Tensor]:
        """y(0), (B, n), and its Jacobian in θ, (B, n, p)."""
        if not any(map(callable, self.initial.values())):
            initial = torch.cat([values["initial", name] for name in self.initial], dim=1)
            return initial, initial.new_zeros(*initial.shape, theta.shape[1])
        states, jacobians = [], []
        for name, given in self.initial.items():
            if callable(given):
                state, jacobian = scalar_with_jacobian(given, theta, f"initial[{name!r}]")
            else:
                state, jacobian = values["initial", name], torch.zeros_like(theta)[:, None]
            states.append(state)
            jacobians.append(jacobian)
        return torch.cat(states, dim=1), torch.cat(jacobians, dim=1)


class _Trajectories(NamedTuple):
    states: Tensor  # (B, N, n) at the requested times
    sensitivities: Tensor  # (B, N, n, p) at the same times
    peaks: Tensor  # (B, 1, n): the largest size of each state at any edge


def _after_boluses(
    solution: _Trajectories, doses: Sequence[Doses], counts: Tensor
) -> _Trajectories:
    """The solution with `counts`, (B, N, doses), of each dose added, if it acts at once."""
    joined = torch.cat([solution.states[..., None], solution.sensitivities], dim=-1)
    for dose, count in zip(doses, counts.unbind(-1), strict=True):
        if dose.duration is None:
            jump = dose.amount * (dose.lag[:, :1] == 0)  # the value, then any gradient
            joined[:, :, dose.state, : jump.shape[1]] += count[..., None] * jump[:, None]
    return solution._replace(states=joined[..., 0], sensitivities=joined[..., 1:])


def _chosen_states(experiment: Experiment) -> Callable[[Tensor, Tensor], Tensor] | None:
    """Stands in for `observe` where the responses are some of the states."""
    states = list(experiment.initial)
    responses = list(experiment.responses or states)
    if responses == states or not set(responses) <= set(states):
        return None
    chosen = [states.index(name) for name in responses]
    return partial(_states_at, chosen)  # unlike a closure, it can be pickled with a `Fit`


def _states_at(indices: list[int], y: Tensor, theta: Tensor) -> Tensor:
    return y[..., indices]


def _without_random_effects(rows: Tensor, effects: Tensor) -> Tensor:
    """Rows for what one subject's readings tell about the population's θ, to first order.

    For Q = `rows` and Z = Q `effects`, the Gram matrix of the result is Qᵀ(I + Z Zᵀ)⁻¹Q. That is
    what is left about θ once the subject's random effects are estimated too, with their standard
    normal prior. So the effects' columns [Z; I] are projected out of [Q; 0], which is linear in
    the number of readings and does not square the condition number.
    """
    count = effects.shape[2]
    if not count:
        return rows
    prior = torch.diag_embed(rows.new_ones(len(rows), count))
    basis = torch.linalg.qr(torch.cat([rows @ effects, prior], dim=1)).Q
    padded = torch.constant_pad_nd(rows, (0, 0, 0, count))
    return padded - basis @ (basis.mT @ padded)


class _Profile(NamedTuple):
    """A batch of one control: constant between its switches, or linear through its levels."""

    levels: Tensor  # (B, K + 1) if constant; if linear (B, K + 2), at 0, the switches and the end
    switch_times: Tensor  # (B, K)


class _Timeline(NamedTuple):
    course: Course  # S segments between S + 1 edges, and the controls on each
    readings: Tensor  # (B, N): the edge at which each requested time lies


def _merged_timeline(times: Tensor, profiles: Sequence[_Profile], horizon: Tensor) -> _Timeline:
    """Sort the requested times, (B, N), and all switches into the edges of segments.

    The controls are then smooth on each segment, no pulse is stepped over, and the solution is
    differentiable in every time.
    """
    events = torch.cat([times, *(profile.switch_times for profile in profiles)], dim=1)
    ordered, order = events.clamp_min(0).sort(dim=1, stable=True)
    edges = torch.constant_pad_nd(ordered, (1, 0))

    controls = []
    first = times.shape[1]  # this control's switches are events[:, first:last]
    for profile in profiles:
        last = first + profile.switch_times.shape[1]
        ends_in_switch = ((order >= first) & (order < last)).long()
        piece = ends_in_switch.cumsum(1) - ends_in_switch
        controls.append(_on_segments(profile, piece, edges, horizon))
        first = last

    # The engines recognise constant controls by `u_end is u_start`.
    u_start = u_end = edges.new_zeros(*order.shape, 0)
    if controls:
        u_start = u_end = torch.stack([start for start, _ in controls], dim=-1)
    if any(start is not end for start, end in controls):
        u_end = torch.stack([end for _, end in controls], dim=-1)
    readings = order.argsort(dim=1)[:, : times.shape[1]] + 1
    return _Timeline(Course(edges, u_start, u_end), readings)


def _on_segments(
    profile: _Profile, piece: Tensor, edges: Tensor, horizon: Tensor
) -> tuple[Tensor, Tensor]:
    """The control at the start and at the end of each segment, both (B, S).

    `piece`, (B, S), is the index of the control's piece in which each segment lies.
    """
    level = profile.levels.gather(1, piece)
    is_constant = profile.levels.shape[1] == profile.switch_times.shape[1] + 1
    if is_constant:
        return level, level
    knots = torch.cat([edges[:, :1], profile.switch_times.sort(dim=1).values, horizon], dim=1)
    begin = knots.gather(1, piece)
    length = knots.diff(dim=1).gather(1, piece)
    slope = profile.levels.diff(dim=1).gather(1, piece) / torch.where(length > 0, length, 1.0)
    return level + slope * (edges[:, :-1] - begin), level + slope * (edges[:, 1:] - begin)


class Dosing:
    """Turns an experiment's doses into the engines' `Doses`, for a batch of designs and θ."""

    def __init__(self, experiment: Experiment, like: Tensor) -> None:
        self._doses = experiment.doses
        self._states = list(experiment.initial)
        self._functions = {
            dose_key(index, part): placed(getattr(dose, part), like)
            for index, dose in enumerate(self._doses)
            for part in DOSE_PARTS
            if callable(getattr(dose, part))
        }
        self.failure: str | None = None  # the latest reason for which a member was made NaN

    def __call__(self, values: Values, theta: Tensor) -> list[Doses]:
        doses = []
        for index, dose in enumerate(self._doses):
            amount, duration, lag = (self._part(index, part, values, theta) for part in DOSE_PARTS)
            assert amount is not None
            if duration is not None and (dose.duration != 0 or duration.any()):
                duration = _at_least_shortest(duration, values[HORIZON])
            else:
                duration = None  # a bolus
            if lag is None:
                lag = torch.zeros_like(theta[:, :1])
            state = self._states.index(dose.state)
            doses.append(Doses(state, theta.new_tensor(dose.times), amount, lag, duration))
        return doses

    def _part(self, index: int, part: str, values: Values, theta: Tensor) -> Tensor | None:
        """The amount, duration or lag of a dose, (B, 1), or None if it has none.

        A function of θ gives (B, 1 + p): the value, then its gradient.
        """
        key = dose_key(index, part)
        if key not in self._functions:
            return values.get(key)
        name = f"the {part} of dose {index + 1}"
        value, jacobian = scalar_with_jacobian(self._functions[key], theta, name)
        if part != "amount" and (negative := value[:, 0] < 0).any():
            self.failure = f"{name} is negative"
            value = value.masked_fill(negative[:, None], torch.nan)
        return torch.cat([value, jacobian[:, 0]], dim=1)


def _at_least_shortest(duration: Tensor, horizon: Tensor) -> Tensor:
    """Durations that are too short become the shortest allowed, with no gradient in θ."""
    shortest = _SHORTEST_INFUSION * horizon.detach()
    floor = torch.constant_pad_nd(shortest, (0, duration.shape[1] - 1))
    too_short = (duration[:, :1] >= 0) & (duration[:, :1] < shortest)
    return torch.where(too_short, floor, duration)
