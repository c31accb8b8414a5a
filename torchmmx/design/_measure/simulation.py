"""Running an experiment's model on a batch of designs and parameters, one pair per member."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import STATE_FLOOR, Course, Doses, System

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
    placed,
    response_names,
    variability_root,
)
from .jacobian import scalar_with_jacobian, with_jacobian

DECAYED = 1e-2 * STATE_FLOOR
"""Under this share of its peak, a state has too few right digits for a reading to rest on."""

DECAYED_SHARE = 1e-6
"""If decayed states supply more of the sensitivities to a parameter, they are integrated again
with a lower floor on the error control."""

_LEAST_WEIGHT = 1e-30  # keeps the square root differentiable at a point without weight


class Dynamics:
    """An ODE experiment, with an engine of its own: an engine remembers its last solutions."""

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
        self.engine = self.system.engine

    def rows(self, values: Values, theta: Tensor) -> Tensor:
        """Rows Q, (B, ·, p), such that QᵀQ is the information of all the subjects."""
        rows, subjects = self.readings(values, theta), self.experiment.subjects
        if self.variability is not None:
            rows = between_subjects(rows, self.effects(theta))
        return rows if subjects == 1 else rows * subjects**0.5

    def effects(self, theta: Tensor) -> Tensor:
        """The derivative of a subject's θ in its k standard normal random effects: (B, p, k)."""
        if self.variability is None:
            return theta.new_zeros(*theta.shape, 0)
        if len(self.variability) != theta.shape[1]:
            raise ValueError(
                f"variability covers {len(self.variability)} parameters, but theta has "
                f"{theta.shape[1]}; give 0 for a parameter that all subjects share"
            )
        return theta[..., None] * self.variability

    def readings(self, values: Values, theta: Tensor) -> Tensor:
        """Q of (14) for one subject, weighted by the noise: (B, readings, p). The readings are
        all responses of each sample in turn, or else the samples of each response in turn."""
        own = {}
        if isinstance(self.experiment.samples, Mapping):
            own = {name: values[*SAMPLES, name] for name in self.experiment.samples}
        line = self.timeline(values, torch.cat([*own.values()], dim=1) if own else values[SAMPLES])
        states, sensitivities, peaks = self._solution(values, theta, line)
        rows = self._weighted(states, sensitivities, theta, own)
        # A logarithm, or noise in proportion, magnifies the error of a state near zero.
        magnified = self.observe is not None or self.noise.function is not None
        if magnified and (decayed := (states.abs() < DECAYED * peaks) & (states != 0)).any():
            with torch.no_grad():
                rest = self._weighted(states, sensitivities * ~decayed[..., None], theta, own)
                negligible = (rows - rest).abs().amax(1) <= DECAYED_SHARE * rows.abs().amax(1)
            if (decayed.any((1, 2)) & ~negligible.all(1)).any():
                with self.engine.deep():
                    return self._weighted(*self._solution(values, theta, line)[:2], theta, own)
        return rows

    def _weighted(
        self, states: Tensor, sensitivities: Tensor, theta: Tensor, own: Mapping[str, Tensor]
    ) -> Tensor:
        """`own` holds the times of each response, if they have their own."""
        responses, jacobian = self._observed(states, sensitivities, theta)
        names = response_names(self.experiment, responses.shape[-1])
        if not own:
            return self.noise.weigh(responses, jacobian).flatten(1, 2)
        which = [torch.full_like(t, names.index(name), dtype=torch.long) for name, t in own.items()]
        index = torch.cat(which, dim=1)[..., None]
        taken = jacobian.take_along_dim(index[..., None], dim=2)[:, :, 0]
        return taken / self.noise.deviations(responses, index)

    def responses(self, values: Values, theta: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The responses at `times`, (B, N, r), and their derivatives in θ, (B, N, r, p).

        The times, (B, N), may come in any order. `noise` weighs the result.
        """
        states, sensitivities, _ = self._solution(values, theta, self.timeline(values, times))
        return self._observed(states, sensitivities, theta)

    def _observed(
        self, states: Tensor, sensitivities: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        observe = self.observe
        if observe is None:
            return states, sensitivities
        theta = theta[:, None].expand(-1, states.shape[1], -1)

        def shifted(shift: Tensor) -> Tensor:
            return observe(states + (sensitivities @ shift[..., None])[..., 0], theta + shift)

        return with_jacobian(shifted, theta, "observe")

    def _solution(
        self, values: Values, theta: Tensor, line: Timeline
    ) -> tuple[Tensor, Tensor, Tensor]:
        """y and S at the readings, and the largest |y| at any edge."""
        states, sensitivities = self.system.solve(
            theta, *self._start(values, theta), line.course, self.dosing(values, theta)
        )
        peaks = states.detach().abs().amax(1, keepdim=True)
        return _at(states, line.readings), _at(sensitivities, line.readings), peaks

    def trajectory(self, values: Values, theta: Tensor, times: Tensor) -> Tensor:
        """The states alone, (B, N, n), which cost far less than with their sensitivities."""
        line = self.timeline(values, times)
        initial = self._start(values, theta)[0]
        states = self.system.states(theta, initial, line.course, self.dosing(values, theta))
        return _at(states, line.readings)

    def timeline(self, values: Values, times: Tensor) -> Timeline:
        keys = map(control_keys, self.experiment.controls or {})
        profiles = [Profile(values[levels], values[switches]) for levels, switches in keys]
        return timeline(times, profiles, values[HORIZON])

    def _start(self, values: Values, theta: Tensor) -> tuple[Tensor, Tensor]:
        """y(0), (B, n), and its derivative in θ, (B, n, p)."""
        if not any(map(callable, self.initial.values())):
            initial = torch.cat([values["initial", name] for name in self.initial], dim=1)
            return initial, initial.new_zeros(*initial.shape, theta.shape[1])
        parts = [
            scalar_with_jacobian(given, theta, f"initial[{name!r}]")
            if callable(given)
            else (values["initial", name], torch.zeros_like(theta)[:, None])
            for name, given in self.initial.items()
        ]
        states, sensitivities = zip(*parts, strict=True)
        return torch.cat(states, dim=1), torch.cat(sensitivities, dim=1)


def _at(series: Tensor, edges: Tensor) -> Tensor:
    """Each member's entries of `series`, (B, S + 1, ...), at its own `edges`, (B, N)."""
    index = edges.view(*edges.shape, *[1] * (series.ndim - 2))
    return series.gather(1, index.expand(-1, -1, *series.shape[2:]))


def _chosen_states(experiment: Experiment) -> Callable[[Tensor, Tensor], Tensor] | None:
    """Stands in for `observe` where the responses are some of the states."""
    states, names = list(experiment.initial), list(experiment.responses or experiment.initial)
    if names == states or not set(names) <= set(states):
        return None
    chosen = [states.index(name) for name in names]
    return lambda y, theta: y[..., chosen]


class Regression:
    """A static experiment."""

    def __init__(self, experiment: StaticExperiment, like: Tensor) -> None:
        self.experiment = experiment
        self.noise = Noise(experiment.noise_variance, experiment.noise_std, like)
        self.model = placed(experiment.model, like)

    def rows(self, values: Values, theta: Tensor) -> Tensor:
        rows = self.noise.weigh(*self.responses(self.inputs(values), theta))
        weights = values[WEIGHTS].clamp_min(0) + _LEAST_WEIGHT
        runs = (self.experiment.runs or 1) * weights / weights.sum(1, keepdim=True)
        return (rows * runs.sqrt()[..., None, None]).flatten(1, 2)

    def inputs(self, values: Values) -> Tensor:
        return torch.stack([values["points", name] for name in self.experiment.inputs], dim=-1)

    def responses(self, inputs: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        theta = theta[:, None].expand(-1, inputs.shape[1], -1)
        return with_jacobian(lambda shift: self.model(inputs, theta + shift), theta, "model")


class Profile(NamedTuple):
    """A batch of one control. It is linear if it has two more levels than switches."""

    levels: Tensor
    switch_times: Tensor


class Timeline(NamedTuple):
    course: Course
    readings: Tensor  # (B, N): the edge at which each requested time lies


def timeline(times: Tensor, profiles: Sequence[Profile], horizon: Tensor) -> Timeline:
    """Every event becomes an edge, so no pulse is stepped over and each time has a gradient."""
    events = torch.cat([times, *(profile.switch_times for profile in profiles)], dim=1)
    ordered, order = events.clamp_min(0).sort(dim=1, stable=True)
    edges = torch.constant_pad_nd(ordered, (1, 0))
    ends, first = [], times.shape[1]
    for profile in profiles:
        last = first + profile.switch_times.shape[1]
        switches = ((order >= first) & (order < last)).long()
        piece = switches.cumsum(1) - switches  # of this control, on each segment
        ends.append(_control(profile, piece, edges, horizon))
        first = last
    u_start = u_end = edges.new_zeros(*order.shape, 0)
    if ends:
        u_start = u_end = torch.stack([start for start, _ in ends], dim=-1)
    if any(start is not end for start, end in ends):
        u_end = torch.stack([end for _, end in ends], dim=-1)
    return Timeline(Course(edges, u_start, u_end), order.argsort(dim=1)[:, : times.shape[1]] + 1)


def _control(
    profile: Profile, piece: Tensor, edges: Tensor, horizon: Tensor
) -> tuple[Tensor, Tensor]:
    """The control at the start and at the end of each segment, both (B, S)."""
    level = profile.levels.gather(1, piece)
    if profile.levels.shape[1] == profile.switch_times.shape[1] + 1:
        return level, level
    knots = torch.cat([edges[:, :1], profile.switch_times.sort(dim=1).values, horizon], dim=1)
    begin, length = knots.gather(1, piece), knots.diff(dim=1).gather(1, piece)
    slope = profile.levels.diff(dim=1).gather(1, piece) / torch.where(length > 0, length, 1.0)
    return level + slope * (edges[:, :-1] - begin), level + slope * (edges[:, 1:] - begin)


_SHORTEST = 1e-8
"""The least duration of an infusion, as a share of the horizon. A free one may reach 0, where the
rate is infinite. This one is a bolus to about as many digits as its end keeps in rounding."""


class Dosing:
    def __init__(self, experiment: Experiment, like: Tensor) -> None:
        self._doses, self._states = experiment.doses, list(experiment.initial)
        self.failure: str | None = None  # why the last member that is NaN is so
        self._functions = {
            dose_key(index, part): placed(getattr(dose, part), like)
            for index, dose in enumerate(self._doses)
            for part in DOSE_PARTS
            if callable(getattr(dose, part))
        }

    def __call__(self, values: Values, theta: Tensor) -> list[Doses]:
        found = []
        for index, dose in enumerate(self._doses):
            amount, duration, lag = (self._part(index, part, values, theta) for part in DOSE_PARTS)
            assert amount is not None
            if duration is not None and (dose.duration != 0 or duration.any()):
                shortest = _SHORTEST * values[HORIZON].detach()
                floor = torch.constant_pad_nd(shortest, (0, duration.shape[1] - 1))
                brief = (duration[:, :1] >= 0) & (duration[:, :1] < shortest)
                duration = torch.where(brief, floor, duration)
            else:
                duration = None
            lag = torch.zeros_like(theta[:, :1]) if lag is None else lag
            state, times = self._states.index(dose.state), theta.new_tensor(dose.times)
            found.append(Doses(state, times, amount, lag, duration))
        return found

    def _part(self, index: int, part: str, values: Values, theta: Tensor) -> Tensor | None:
        key = dose_key(index, part)
        if key not in self._functions:
            return values.get(key)
        value, slope = scalar_with_jacobian(
            self._functions[key], theta, f"the {part} of dose {index + 1}"
        )
        if part != "amount" and (negative := value[:, 0] < 0).any():
            self.failure = f"the {part} of dose {index + 1} is negative"
            value = value.masked_fill(negative[:, None], torch.nan)
        return torch.cat([value, slope[:, 0]], dim=1)


def between_subjects(rows: Tensor, effects: Tensor) -> Tensor:
    """Rows whose Gram matrix is Qᵀ(I + Z Zᵀ)⁻¹Q for Z = Q `effects`, which is Jᵀ V⁻¹ J.

    That matrix is what is left about θ once the subject's random effects are estimated too, with
    their standard normal prior. So the effects' columns [Z; I] are projected out of [Q; 0], which
    is linear in the number of readings and does not square the condition number.
    """
    if not (count := effects.shape[2]):
        return rows
    prior = torch.diag_embed(rows.new_ones(len(rows), count))
    basis = torch.linalg.qr(torch.cat([rows @ effects, prior], dim=1)).Q
    padded = torch.constant_pad_nd(rows, (0, 0, 0, count))
    return padded - basis @ (basis.mT @ padded)
