"""An experiment's doses as numbers, for a batch of designs and parameters."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmmx._ode import Doses

from .._describe import DOSE_PARTS, HORIZON, Experiment, Values, dose_key, placed
from .jacobian import one_number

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
        value, slope = one_number(self._functions[key], theta, f"the {part} of dose {index + 1}")
        if part != "amount" and (negative := value[:, 0] < 0).any():
            self.failure = f"the {part} of dose {index + 1} is negative"
            value = value.masked_fill(negative[:, None], torch.nan)
        return torch.cat([value, slope[:, 0]], dim=1)
