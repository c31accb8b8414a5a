"""Limits on states, as semi-infinite constraints: for every theta and every time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmmx._arguments import as_range
from torchmmx._ode import FASTEST
from torchmmx._sets import Box, Product, UncertaintySet

from .._describe import HORIZON, Breach, Experiment, Values, of_experiment, outside, switch_times
from .._measure import Dynamics
from .objective import Integrated, Unpack
from .study import Study

MARGIN = 2e-8
"""A relative margin that absorbs the integration error, which for a large limit exceeds 1e-6."""

JUST_AFTER = 1e-13
"""A share of the horizon after which a bolus has been given, whatever the rounding."""

GROSS_EXCESS = 0.02
"""The solver tracks the state at a few times only, and could step to a design that blows up at
another. So the grid penalty charges it for any excess over this share of the limit, on a grid."""

GRID_POINTS = 6
"""Points of that grid on each stretch. Every value of the constraint pays for them."""


class StateLimit(Integrated):
    """How far one state lies outside its limits, at y = (theta, position in the experiment).

    The "knots" are time 0, the switches of the controls, the start and the end of each dose, and
    the horizon. The position runs from 0 to 1, and gives each stretch between two knots an equal
    share. A peak on a knot thus keeps its position while the knot moves. Time also slows to a halt
    at each knot, which rounds such a peak into a smooth maximum. A bolus is a stretch of no
    length, along which the state rises by the dose.
    """

    def __init__(
        self,
        study: Study,
        index: int,
        name: str,
        tolerance: float | None,
        unpack: Unpack | None,
        engine: str = FASTEST,
    ) -> None:
        experiment = study.experiments[index]
        assert isinstance(experiment, Experiment) and experiment.limits
        self.study = study
        self.index = index  # of the experiment
        self.name = name
        self.unpack = unpack or study.layout.unpack
        self.state = list(experiment.initial).index(name)
        self.lower, self.upper = as_range(experiment.limits[name], name)
        self.dynamics = Dynamics(experiment, study.nominal, engine, tolerance)
        self.engines = [self.dynamics.engine]
        self.dynamics.engine.fix_model()  # like a `Score`, this lasts for one stage
        self.grid_penalty = False  # whether a gross excess at any time counts at every position
        finite_limits = filter(math.isfinite, (self.lower, self.upper))
        self.size = max(map(abs, finite_limits)) or 1.0  # the scale of the state
        self.noise = self.dynamics.engine.tolerance * self.size

    @property
    def region(self) -> UncertaintySet:
        return Product(self.study.theta, Box([0.0], [1.0]))

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        positions = y[:, -1:]
        if self.grid_penalty:
            positions = torch.cat([positions, self._grid(x, GRID_POINTS).expand(len(x), -1)], dim=1)
        states = self._states(x, y[:, :-1], positions)
        excess = self.excess(states)
        penalty = (excess[:, 1:] - GROSS_EXCESS * self.size).relu().sum(1)
        # The margin grows from zero with the position, since a state may start on its limit.
        return excess[:, 0] + MARGIN * states[:, 0].abs() * y[:, -1] + penalty

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"wary": self.grid_penalty}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.grid_penalty = state.get(
            "wary", False
        )  # older checkpoints were solved without the grid

    def on_grid(self, x: Tensor, theta: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The largest excess at `count` positions on each stretch, and its position: both (B,)."""
        grid = self._grid(x, count)
        excess, where = self.excess(self._states(x, theta, grid.expand(len(x), -1))).max(1)
        return excess, grid[where]

    def on_engine(self, engine: str, tolerance: float) -> StateLimit:
        return StateLimit(self.study, self.index, self.name, tolerance, self.unpack, engine)

    def state_at(self, x: Tensor, y: Tensor) -> Tensor:
        """The state, (1,), for one design x and one point y."""
        return self._states(x[None], y[None, :-1], y[None, -1:])[0]

    def breaches(self, x: Tensor, y: Tensor, state: float) -> list[Breach]:
        """The excess of the state at one point y with a sentence, if there is any."""
        knots = self._knots(self.unpack(x[None])[self.index], y[None, :-1])
        time = _times(knots, y[None, -1:])[0].item()
        owner = of_experiment(self.index, self.study.experiments)
        where = self.study.describe(y.tolist())
        what = f"{owner}state {self.name} at time {time:.6g}, for {where},"
        return list(outside(what, state, self.lower, self.upper))

    def why_undefined(self, theta: Tensor) -> str:
        owner = of_experiment(self.index, self.study.experiments)
        where = self.study.describe(theta.tolist())
        return f"{owner}state {self.name} is undefined for {where}: {self.dynamics.engine.failure}"

    def _grid(self, x: Tensor, count: int) -> Tensor:
        """Evenly spaced positions, `count` on each stretch."""
        switches = sum(times.shape[1] for times in switch_times(self.unpack(x)[self.index]))
        doses = sum(len(dose.times) for dose in self.dynamics.experiment.doses)
        stretches = 1 + switches + 2 * doses
        return torch.linspace(0, 1, count * stretches + 1, dtype=x.dtype, device=x.device)

    def _states(self, x: Tensor, theta: Tensor, positions: Tensor) -> Tensor:
        """The state at the positions, (B, N). With doses, it is read before and after each time."""
        values = self.unpack(x)[self.index]
        times, share_after = _times(self._knots(values, theta), positions)
        if not self.dynamics.experiment.doses:
            return self.dynamics.trajectory(values, theta, times)[..., self.state]
        times = torch.cat([times, times + JUST_AFTER * values[HORIZON]], dim=1)
        before, after = self.dynamics.trajectory(values, theta, times)[..., self.state].chunk(2, 1)
        return before.lerp(after, share_after)

    def _knots(self, values: Values, theta: Tensor) -> Tensor:
        """Time 0, every switch of a control, both ends of every dose, and the horizon, in order."""
        horizon = values[HORIZON]
        doses = self.dynamics.dosing(values, theta)
        ends = [times.clamp_min(0).minimum(horizon) for each in doses for times in each.moments]
        knots = [torch.zeros_like(horizon), *switch_times(values), *ends, horizon]
        return torch.cat(knots, dim=1).sort(dim=1).values

    def excess(self, states: Tensor) -> Tensor:
        return torch.maximum(states - self.upper, self.lower - states)


def state_limits(
    study: Study, tolerance: float | None, unpack: Unpack | None = None, engine: str = FASTEST
) -> Sequence[StateLimit]:
    """One constraint for each state that has a finite limit."""
    return [
        StateLimit(study, index, name, tolerance, unpack, engine)
        for index, experiment in enumerate(study.experiments)
        if isinstance(experiment, Experiment)
        for name, limit in (experiment.limits or {}).items()
        if any(map(math.isfinite, as_range(limit, name)))
    ]


def _times(knots: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Positions, (B, N), as times, by the smoothstep s²(3 − 2s) from each knot to the next.

    Also returns how much of a bolus at that time counts as given. The first half of a stretch
    comes after a bolus at its start, and the second before one at its end. Along a stretch of no
    length the share rises from 0 to 1.
    """
    scaled = positions * (knots.shape[1] - 1)
    stretch = scaled.detach().long().clamp_max(knots.shape[1] - 2)
    share = (scaled - stretch).square() * (3 - 2 * (scaled - stretch))
    begin, end = knots.gather(1, stretch), knots.gather(1, stretch + 1)
    times = begin + share * (end - begin)
    return times, torch.where(end > begin, (share < 0.5).to(share), share)
