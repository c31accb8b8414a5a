"""The Levenberg-Marquardt method within bounds, from a batch of B starts at once.

At each θ the problem is linearised into a *system* [J | r], (B, N, p + 1). Here r holds the N
weighted residuals, readings less predictions, and J is the Jacobian of the weighted predictions,
so that a step δ leaves about r − J δ. Each step minimises

    ‖r − J δ‖² + damping ‖D δ‖²,

where the diagonal D scales the parameters. A parameter that presses against a bound is held there,
and the step of the others is clipped to the bounds. The damping follows Nielsen's rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import poll

Linearization = Callable[[Tensor], Tensor]
"""From θ, (B, p), to the system [J | r] there."""

_MOST_ITERATIONS = 1000  # a curved valley, such as that of NIST's MGH10, takes hundreds
_RELATIVE_OFFSET = 1e-9  # a start has converged if a full step has ‖J δ‖ below this share of ‖r‖
_ROUNDING = 1e-14  # of a sum of squares: a failed step that predicted no more ends the descent
_RANK_TOLERANCE = 1e-8  # smaller singular values, with unit columns, are integration error

_FAR_DAMPING = 1e-2  # at first, for starts that may be anywhere
_NEAR_DAMPING = 1e-8  # at first, for starts near a minimum, where Gauss-Newton steps are good
_LEAST_DAMPING = 1e-30  # a damping of zero could never grow again
_FASTEST_FALL = 0.2  # the least factor on the damping after a step that succeeds

_LARGEST_LOG_STEP = 3  # a parameter whose step in ln θ is longer is near zero only by chance

_SCALE_MEMORY = 0.7
"""A column's scale keeps at least this share of its last value, which holds back a parameter
that has just lost its effect."""

_PERIOD = 8  # iterations over which the progress of a start is measured
_PERIODS_LEFT = 10  # a start is dropped if this many more, at that rate, would leave it behind


class Bounds(NamedTuple):
    """The limits on θ, (p,) each. They may be infinite, and equal ones fix a parameter."""

    lower: Tensor
    upper: Tensor

    def blocked(self, theta: Tensor, system: Tensor) -> Tensor:
        """Which parameters a bound keeps from going downhill: (B, p)."""
        downhill = (system[..., :-1] * system[..., -1:]).sum(-2)  # Jᵀ r
        return ((theta <= self.lower) & (downhill <= 0)) | ((theta >= self.upper) & (downhill >= 0))


def triangular(system: Tensor) -> Tensor:
    """The triangle of the system's QR factorisation, (B, p + 1, p + 1), which gives the same sum
    of squares for every step. It is all infinite for a member that is not finite."""
    failed = ~system.square().sum((1, 2)).isfinite()[:, None, None]
    # Rows of zeros keep the triangle square if there are fewer readings than columns.
    padded = torch.constant_pad_nd(system.masked_fill(failed, 0), (0, 0, 0, system.shape[2]))
    return torch.linalg.qr(padded, mode="r").R.masked_fill(failed, math.inf)


def sum_of_squares(system: Tensor) -> Tensor:
    """‖r‖², (B,)."""
    return system[..., -1].square().sum(-1)


def gauss_newton_length(theta: Tensor, system: Tensor, bounds: Bounds) -> Tensor:
    """‖J δ‖ for the full Gauss-Newton step δ, which is its length in standard errors: (B,)."""
    jacobian = system[..., :-1] * ~bounds.blocked(theta, system)[:, None]
    scaled = _divide_columns(jacobian, jacobian.norm(dim=1))
    left, singular, _ = torch.linalg.svd(scaled, full_matrices=False)
    components = (left * system[..., -1:]).sum(1)  # of r, along the left singular vectors
    return (components * (singular > _RANK_TOLERANCE)).norm(dim=1)


def gauss_newton_step(theta: Tensor, system: Tensor, bounds: Bounds) -> Tensor:
    """The full step, (B, p). A tiny damping removes the directions that the readings do not see."""
    damping = torch.full_like(theta[:, 0], _RANK_TOLERANCE**1.5)
    column_norms = system[..., :-1].norm(dim=1)
    return _damped_step(system, bounds.blocked(theta, system), column_norms, damping)


def levenberg_marquardt(
    linearize: Linearization, starts: Tensor, bounds: Bounds, near: bool = False
) -> tuple[Tensor, Tensor]:
    """The θ reached from each start, (B, p), and its sum of squares, (B,), which is infinite if
    the model has no value at that start. `near` says that the starts are close to a minimum.

    The first start is the user's, and is followed to its end however far behind it falls.
    """
    descent = _Descent(linearize, starts, bounds, near)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        descent.drop_converged()
        if not len(descent.active):
            break
        poll()
        descent.step()
        if iteration % _PERIOD == 0:
            descent.drop_hopeless()
    return descent.theta, descent.cost


class _Descent:
    """The state of all the starts. `active` holds the indices of those that still move."""

    def __init__(
        self, linearize: Linearization, starts: Tensor, bounds: Bounds, near: bool
    ) -> None:
        self.linearize = linearize
        self.starts = starts
        self.bounds = bounds
        self.near = near
        self.theta = starts.clone()
        self.system = linearize(starts)
        self.cost = sum_of_squares(self.system)
        self.cost_a_period_ago = self.cost.clone()
        self.damping = torch.full_like(self.cost, _NEAR_DAMPING if near else _FAR_DAMPING)
        self.growth = torch.full_like(self.cost, 2)  # the factor on the damping if a step fails
        self.column_norms = torch.zeros_like(starts)
        self.active = self.cost.isfinite().nonzero()[:, 0]

    def drop_converged(self) -> None:
        active = self.active
        length = gauss_newton_length(self.theta[active], self.system[active], self.bounds)
        self.active = active[length > _RELATIVE_OFFSET * self.cost[active].sqrt()]

    def drop_hopeless(self) -> None:
        """Give up the starts that will not catch up with the best one, except the user's."""
        forecast = self.cost - _PERIODS_LEFT * (self.cost_a_period_ago - self.cost)
        hopeful = forecast[self.active] <= self.cost.min()
        self.active = self.active[hopeful | (self.active == 0)]
        self.cost_a_period_ago = self.cost.clone()

    def step(self) -> None:
        """Try one step from each active start, and keep it where the sum of squares falls."""
        active, bounds = self.active, self.bounds
        theta, system, cost = self.theta[active], self.system[active], self.cost[active]
        scale = self._update_scale(theta, system, cost)
        step = _damped_step(system, bounds.blocked(theta, system), scale, self.damping[active])
        trial, trial_system = _linear_or_logarithmic(self.linearize, theta, step, bounds)
        trial_cost = sum_of_squares(trial_system)

        clipped_step = (theta + step).clamp(*bounds) - theta
        predicted = _predicted_reduction(system, clipped_step).abs()
        actual = cost - trial_cost
        accepted = actual > 0
        moved = active[accepted]
        self.theta[moved] = trial[accepted]
        self.system[moved] = trial_system[accepted]
        self.cost[moved] = trial_cost[accepted]
        self._update_damping(accepted, actual, predicted)
        self.active = active[accepted | (predicted > _ROUNDING * cost)]

    def _update_scale(self, theta: Tensor, system: Tensor, cost: Tensor) -> Tensor:
        """The diagonal of D for the active starts: the norms of J's columns, with some memory."""
        remembered = _SCALE_MEMORY * self.column_norms[self.active]
        scale = system[..., :-1].norm(dim=1).maximum(remembered)
        self.column_norms[self.active] = scale
        if self.near:
            return scale
        # A scale of at least ‖r‖ / |θ| keeps the early steps in proportion to θ. A parameter with
        # little effect would otherwise be thrown to where it has none.
        size = theta.abs().maximum(self.starts[self.active].abs())
        return scale.maximum((cost.sqrt()[:, None] / size).nan_to_num(0, 0))

    def _update_damping(self, accepted: Tensor, actual: Tensor, predicted: Tensor) -> None:
        """Nielsen's rule. After a success the factor is 1 − (2ρ − 1)³, where ρ is the actual
        reduction over the predicted one. After failures in a row it is 2, 4, 8 and so on."""
        active = self.active
        after_success = (1 - (2 * actual / predicted - 1) ** 3).clamp_min(_FASTEST_FALL)
        self.damping[active] *= torch.where(accepted, after_success, self.growth[active])
        self.damping.clamp_min_(_LEAST_DAMPING)
        self.growth[active] = torch.where(accepted, 2, 2 * self.growth[active])


def _predicted_reduction(system: Tensor, step: Tensor) -> Tensor:
    """‖r‖² − ‖r − J δ‖², (B,)."""
    change = (system[..., :-1] @ step[..., None])[..., 0]
    return (change * (2 * system[..., -1] - change)).sum(1)


def _linear_or_logarithmic(
    linearize: Linearization, theta: Tensor, step: Tensor, bounds: Bounds
) -> tuple[Tensor, Tensor]:
    """θ + δ or θ exp(δ / θ), whichever has the lower sum of squares, and the system there.

    The second is the same step taken in ln θ. A valley that curves in θ, as that of a factor and
    its exponent does, is often straight in ln θ.
    """
    linear = theta + step
    log_step = step / theta
    logarithmic = (theta * log_step.exp()).where(log_step.abs() < _LARGEST_LOG_STEP, linear)
    trials = torch.cat([linear, logarithmic]).clamp(*bounds)
    systems = linearize(trials)
    better_half = sum_of_squares(systems).view(2, -1).argmin(0)
    chosen = better_half * len(theta) + torch.arange(len(theta), device=theta.device)
    return trials[chosen], systems[chosen]


def _damped_step(system: Tensor, blocked: Tensor, scale: Tensor, damping: Tensor) -> Tensor:
    """The δ, (B, p), that minimises ‖r − J δ‖² + damping ‖D δ‖², and is zero where blocked.

    With D = diag(scale) and J D⁻¹ = U Σ Vᵀ, it is δ = D⁻¹ V Σ (Σ² + damping)⁻¹ Uᵀ r.
    """
    jacobian = _divide_columns(system[..., :-1] * ~blocked[:, None], scale)
    left, singular, right = torch.linalg.svd(jacobian, full_matrices=False)
    components = (left * system[..., -1:]).sum(1)
    coefficients = components * singular / (singular.square() + damping[:, None])
    return _divide_columns(coefficients[:, None] @ right, scale)[:, 0] * ~blocked


def _divide_columns(matrices: Tensor, scale: Tensor) -> Tensor:
    """A column whose scale is zero becomes zero."""
    return matrices / scale.where(scale > 0, math.inf)[:, None]
