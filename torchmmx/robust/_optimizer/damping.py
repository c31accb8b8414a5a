"""The matrix Q of the weights' problem: how firmly each row is corrected.

The weights act as a feedback controller. A row's residual r changes its weight by about r / Q, and
a unit of weight changes the row, in one step, by its *response*: its diagonal entry of J H⁻¹ Jᵀ. So
a step closes the share response / Q of the residual, and a larger Q corrects more gently:

    Q = J H⁻¹ Jᵀ / gain + diag(response · (gap - 1 + ridge / gain) + noise term + softness · |r|).

The diagonal terms slow a row that is rare, that depends on others, that is noisy, and that is far
from its limit. The rates of the running means follow from how fast each row closes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# With momentum b, the correction is stable up to a gain of 2 (1 + b) / (1 - b).
_STABLE_SHARE = 0.33  # of that gain is used; the rest is a margin for errors in Q
_MAX_GAIN = 12.0  # about what the default momentum of 0.9 allows
_RIDGE = 0.01  # of the diagonal of J H⁻¹ Jᵀ / gain, for rows that depend on each other

# Noise in the rows' values passes through the weights into the gradient. It may add this share of
# the gradient's usual size, since more would slow the fall of the losses.
_NOISE_SHARE = 0.05
# It may add up to this share for a row that would otherwise close slowly, as when lr is small.
_MAX_NOISE_SHARE = 0.5
_AMPLE_CLOSING = 0.4  # the share of its residual per step, below which a row closes slowly
# A residual whose long mean is more than this many standard errors is no noise, and is urgent.
_SIGNIFICANT = 1.5
_MAX_URGENCY = 10.0  # the largest factor by which an urgent row's noise term is reduced

# However far a row is from its limit, its correction adds at most the sum of two terms to the
# gradient. One is this multiple of the norm of the losses' gradients.
_FAR_LOSS_MULTIPLE = 2.0
# The other is this share of the gradient's usual size, divided among the active rows. It is below
# 1, since the correction itself adds to that size.
_FAR_SIZE_SHARE = 0.5
# A constraint on this share of the parameters or more may add all of that sum. One on a smaller
# share c may add the fraction max(c, (c / this)²) of it, or what `Pace` allows if that is more.
_WIDE_COVERAGE = 0.25

# A row that closes a share a of its residual per step has its values averaged at the rate 4 a, and
# its centre moved at a / 4, which is critical damping.
_RATE_SEPARATION = 4.0
_CENTRE_RATE_PER_MOMENTUM = 0.3  # times 1 - b bounds the centre's rate, so that it lags momentum
_MAX_CENTRE_RATE = 0.05  # with little momentum, the centre is still a mean over 20 steps or more

# The least angle, in radians, that `decorrelation` believes between two equalities' gradients.
_MIN_ANGLE = 0.01
# Gradients turn fast at the start, so after k steps the angle is also at least this over k.
_EARLY_ANGLE = 3.0


class AdamScale(NamedTuple):
    """How far Adam moves for a given gradient: J H⁻¹ Jᵀ = lr · gram / size."""

    lr: float  # the largest of the groups
    momentum: float  # the largest β₁
    size: Tensor  # the usual 1-norm of one batch's gradient


class RowStatistics(NamedTuple):
    """What is known of the n decorrelated rows. A tensor is (n,) unless noted."""

    gram: Tensor  # (n, n), of their gradients
    residuals: Tensor
    variance: Tensor  # of a row's value in one batch
    mean_residuals: Tensor  # a long running mean
    mean_rate: Tensor  # the rate of that mean
    gap: Tensor  # batches from one sighting to the next
    is_loss: Tensor
    active: Tensor  # a scalar: the number of rows whose weight is not held at zero
    loss_norm: Tensor  # a scalar: the weighted mean of the norms of the losses' gradients
    coverage: Tensor  # the share of the parameters that the row depends on
    allowed_weight: Tensor  # as in `Pace`


class Damping(NamedTuple):
    """Q, scaled on both sides by `scale`, and each row's rates per step."""

    scale: Tensor  # gives Q a unit diagonal at the present residuals; for the losses, on average
    matrix: Tensor  # the scaled Q at residuals of zero
    softness: Tensor  # what a unit of each row's scaled residual adds to that matrix's diagonal
    value_rate: Tensor  # of the running mean of the row's value
    centre_rate: Tensor  # of the running mean of its weight


def decorrelation(gram: Tensor, chosen: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gram-Schmidt on the rows of the mask `chosen`: (T, T⁻¹, T gram Tᵀ).

    T is unit lower triangular, and the identity if the factorisation fails. Two nearly equal
    equalities become one of them and their difference, which has a small gradient and often little
    noise. With a damping of its own, the difference settles as fast as any other row.
    """
    ridge = max(_MIN_ANGLE, _EARLY_ANGLE / max(steps, 1)) ** 2
    gram = gram + (ridge * gram.diagonal() * chosen).diag()
    identity = torch.ones_like(gram[0]).diag()
    factor, failed = torch.linalg.cholesky_ex(gram.where(chosen.outer(chosen), identity))
    unmixing = (factor / factor.diagonal()).where(failed == 0, identity)
    mixing = torch.linalg.solve_triangular(unmixing, identity, upper=False)
    return mixing, unmixing, mixing @ gram @ mixing.T


def damping(rows: RowStatistics, adam: AdamScale) -> Damping:
    """Q by the formula in the module's docstring, and the rates that go with it."""

    def same_for_losses(values: Tensor) -> Tensor:
        """The losses share their mean, which keeps their estimates in step and β on the simplex."""
        mean = values.where(rows.is_loss, 0).sum() / rows.is_loss.sum()
        return mean.where(rows.is_loss, values)

    gain = min(_MAX_GAIN, _STABLE_SHARE * 2 * (1 + adam.momentum) / (1 - adam.momentum))
    norms = rows.gram.diagonal().sqrt()
    response = rows.gram.diagonal() * (adam.lr / adam.size)
    # A row that few batches have is known late, and must not be corrected in haste.
    delay_and_ridge = response * (rows.gap + (_RIDGE / gain - 1))
    added = delay_and_ridge + _noise_term(rows, norms, response, adam.size)
    softness = norms / _max_correction(rows, norms, adam.size)
    diagonal_at_limit = response / gain + added
    diagonal = diagonal_at_limit + softness * rows.residuals.abs()

    scale = same_for_losses(diagonal).rsqrt().nan_to_num(1, 1)
    matrix = (rows.gram * (adam.lr / gain / adam.size) + added.diag()) * scale.outer(scale)
    # A row with no response, such as one that is not measured yet, would make it singular.
    matrix = matrix + (diagonal_at_limit == 0).diag()

    closing = same_for_losses((response / diagonal).nan_to_num(1))
    closing_at_limit = same_for_losses((response / diagonal_at_limit).nan_to_num(1))
    max_centre_rate = min(_MAX_CENTRE_RATE, _CENTRE_RATE_PER_MOMENTUM * (1 - adam.momentum))
    return Damping(
        scale=scale,
        matrix=matrix,
        softness=softness * scale,
        value_rate=_RATE_SEPARATION * closing_at_limit,
        centre_rate=(closing / _RATE_SEPARATION).clamp_max(max_centre_rate),
    )


def _max_correction(rows: RowStatistics, norms: Tensor, size: Tensor) -> Tensor:
    """The largest norm that a row's correction adds to the gradient, however far off the row is.

    `pace` says why a constraint on few parameters gets less. A loss's weight is at most 1 anyway.
    """
    overall = _FAR_LOSS_MULTIPLE * rows.loss_norm + _FAR_SIZE_SHARE * size / rows.active
    by_coverage = overall * (rows.coverage / _WIDE_COVERAGE).square().maximum(rows.coverage)
    for_constraints = by_coverage.maximum(rows.allowed_weight * norms).minimum(overall)
    return overall.where(rows.is_loss, for_constraints)


def _noise_term(rows: RowStatistics, norms: Tensor, response: Tensor, size: Tensor) -> Tensor:
    """The part d of Q's diagonal that keeps the noise of the rows' values out of the gradient.

    Noise σ in a row's value adds norm · σ / d to the gradient, and all active rows together add
    about √active times that.
    """
    variance = rows.variance * rows.gap  # a rare row gives fewer values to average
    noise = norms * (variance * rows.active).sqrt() / size  # as a share of the size, for d = 1
    term = (response / _AMPLE_CLOSING).clamp(noise / _MAX_NOISE_SHARE, noise / _NOISE_SHARE)
    # The variance of a running mean with rate r is r / 2 of that of its terms.
    significant_square = _SIGNIFICANT**2 / 2 * variance * rows.mean_rate
    urgency = (rows.mean_residuals.square() / significant_square).nan_to_num(1)
    return term / urgency.clamp(1, _MAX_URGENCY)
