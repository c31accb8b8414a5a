"""The matrix Q of problem (10): how firmly each row is corrected, and how fast estimates move."""

from typing import NamedTuple

import torch
from torch import Tensor

# Momentum b is stable up to a gain of 2 (1 + b) / (1 - b). The rest is a margin for errors in Q.
_MOST_GAIN, _STABLE_SHARE = 12.0, 0.33
_RIDGE = 0.01  # of Q's diagonal, for rows that depend on each other
# The noise of the values may add the first share of the gradient's usual size to the gradient, as
# more slows the fall of the losses. It may add up to the second where a row would otherwise close
# less than _AMPLE_CLOSING of its error per step, as it does once lr is small.
_NOISE_FORCE, _MOST_NOISE_FORCE, _AMPLE_CLOSING = 0.05, 0.5, 0.4
# While a row's error stands out from its noise for long, by more than this many standard errors,
# more of the noise is let in for the sake of speed, up to this factor.
_SIGNIFICANT, _MOST_URGENCY = 1.5, 10.0
# A row that is many steps from its limit pulls with at most these multiples of the losses' gradient
# and of the gradient's usual size. The second is below 1, or the pull would feed on itself.
_FAR_FORCE, _FAR_FEEDBACK = 2.0, 0.5
# A row that closes a share a of its error per step has its values averaged at the rate 4 a, and
# its centre moved at a / 4, which is critical damping. The centre must also lag the momentum.
_SEPARATION, _CENTRE_PER_MOMENTUM, _MOST_CENTRE_RATE = 4.0, 0.3, 0.05
# The least angle, in radians, that is believed between two equalities' gradients: this many steps
# over the steps taken, since gradients turn fast at the start, and no less than the second.
_TURNING_STEPS, _LEAST_ANGLE = 3.0, 0.01


class Damping(NamedTuple):
    scale: Tensor  # gives Q a unit diagonal
    matrix: Tensor  # Q near the limits, scaled
    softness: Tensor  # what a unit of each row's scaled level adds to that matrix's diagonal
    value_rate: Tensor
    centre_rate: Tensor


def decorrelation(gram: Tensor, chosen: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gram-Schmidt on the `chosen` rows: (T, T⁻¹, T gram Tᵀ), with T unit lower triangular.

    Two nearly equal equalities become one of them and their difference, which has a small gradient
    and often little noise. Damped by these, it settles as fast as any other row.
    """
    ridge = max(_LEAST_ANGLE, _TURNING_STEPS / max(steps, 1)) ** 2
    gram = gram + (ridge * gram.diagonal() * chosen).diag()
    identity = torch.ones_like(gram[0]).diag()
    factor, failed = torch.linalg.cholesky_ex(gram.where(chosen.outer(chosen), identity))
    unmixing = (factor / factor.diagonal()).where(failed == 0, identity)
    mixing = torch.linalg.solve_triangular(unmixing, identity, upper=False)
    return mixing, unmixing, mixing @ gram @ mixing.T


def damping(
    *,
    gram: Tensor,
    levels: Tensor,
    variance: Tensor,
    error: Tensor,
    error_rate: Tensor,
    gap: Tensor,
    active: Tensor,
    is_loss: Tensor,
    loss_norm: Tensor,
    size: Tensor,
    lr: float,
    momentum: float,
) -> Damping:
    """Q and the rates, for rows with J H⁻¹ Jᵀ = lr · gram / size.

    `variance` is that of a row in one batch, and `error` its running mean at `error_rate`.
    `active` counts the rows with weight, and `loss_norm` is the losses' mean norm in `gram`.
    """

    def shared(rates: Tensor) -> Tensor:
        """One for all the losses, which keeps their estimates in step and β on the simplex."""
        return (rates.where(is_loss, 0).sum() / is_loss.sum()).where(is_loss, rates)

    gain = min(_MOST_GAIN, _STABLE_SHARE * 2 * (1 + momentum) / (1 - momentum))
    norms, variance = gram.diagonal().sqrt(), variance * gap
    response = gram.diagonal() * (lr / size)  # of a row in one step, per unit of its weight
    noise = norms * (variance * active).sqrt() / size
    noise = (response / _AMPLE_CLOSING).clamp(noise / _MOST_NOISE_FORCE, noise / _NOISE_FORCE)
    # The variance of a running mean with rate r is r / 2 of that of its terms.
    urgency = error.square() / (_SIGNIFICANT**2 / 2 * variance * error_rate)
    urgency = urgency.nan_to_num(1).clamp(1, _MOST_URGENCY)
    # A row that few batches have is known late, and must not be corrected in haste.
    added = response * (gap + (_RIDGE / gain - 1)) + noise / urgency
    softness = norms / (_FAR_FORCE * loss_norm + _FAR_FEEDBACK * size / active)
    near = response / gain + added
    diagonal = near + softness * levels.abs()

    scale = shared(diagonal).rsqrt().nan_to_num(1, 1)
    matrix = (gram * (lr / gain / size) + added.diag()) * scale.outer(scale) + (near == 0).diag()
    closing = shared((response / diagonal).nan_to_num(1))
    most_rate = min(_MOST_CENTRE_RATE, _CENTRE_PER_MOMENTUM * (1 - momentum))
    value_rate = _SEPARATION * shared((response / near).nan_to_num(1))
    centre_rate = (closing / _SEPARATION).clamp_max(most_rate)
    return Damping(scale, matrix, softness * scale, value_rate, centre_rate)
