"""Problem (10) on running estimates: the weights of the losses and the constraints' multipliers.

The rows are the losses, the equalities and the inequalities, in that order. With their values c,
their gradients J and Adam's metric H, a batch is weighted by the w that maximises

    cᵀ(w - w̄) - (w - w̄)ᵀ Q (w - w̄) / 2,     Q = J H⁻¹ Jᵀ / gain + a diagonal,

with β on the simplex and no negative multiplier of an inequality. The centre w̄ is a running mean
of w, so this is a proximal method of multipliers whose penalty is Q⁻¹. It rests only where c meets
the KKT conditions: an error in Q changes the speed, and not the answer. Every term of Q scales
with its row, so the scale of a constraint drops out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._solver import WeightProblem

from ._row_gradients import RowGradients
from ._row_values import RowValues

# Momentum b is stable up to a gain of 2 (1 + b) / (1 - b). The rest is a margin for errors in Q.
_MOST_GAIN, _STABLE_SHARE = 12.0, 0.33
_RIDGE = 0.01  # of Q's diagonal, for rows that depend on each other
# The noise of the values may add this share of the gradient's usual size to the gradient.
_NOISE_FORCE = 0.5
# While a row's error stands out from its noise for long, by more than this many standard errors,
# more of the noise is let in for the sake of speed, up to this factor.
_SIGNIFICANT, _MOST_URGENCY = 1.5, 10.0
# A row that is many steps from its limit pulls with at most these multiples of the losses' gradient
# and of the gradient's usual size. The second is below 1, or the pull would feed on itself.
_FAR_FORCE, _FAR_FEEDBACK = 2.0, 0.5
# A row that closes a share a of its error per step has its values averaged at the rate 4 a, and
# its centre moved at a / 4, which is critical damping. The centre must also lag the momentum.
_SEPARATION, _CENTRE_PER_MOMENTUM, _MOST_CENTRE_RATE = 4.0, 0.3, 0.05
_PIVOTS = 2  # block pivots per batch, from the last batch's active set
_IDLE_PRIORITY = 0.2  # how often an inactive row's gradient is measured, relative to an active one
_LEAST_REFERENCE = 1e-6  # so that there is a mean loss even if only those of no weight are known
_MOST_FORCE = 1e12  # on a multiplier times its row's gradient: Adam squares it in float32


class Sizes(NamedTuple):
    losses: int
    eq: int
    ineq: int


class Weighting:
    """The state of problem (10). Only `solve(exact=True)` makes the host wait for the device.

    `tune` builds Q now and then, scaled to a unit diagonal, so that a batch costs few operations.
    """

    STATE = (
        "centre", "latest", "free", "error", "value_rate", "centre_rate",
        "matrix", "scale", "softness", "limit", "reference",
    )  # fmt: skip

    def __init__(self, sizes: Sizes, like: Tensor) -> None:
        count, self.sizes = sum(sizes), sizes
        self.values, self.gradients = RowValues(count, like), RowGradients(count, like)
        index = torch.arange(count, device=like.device)
        self._is_loss = index < sizes.losses
        self._is_eq = ~self._is_loss & (index < sizes.losses + sizes.eq)
        self._identity = like.new_ones(count).diag()
        # A stiff term in Q holds the sum of β, in place of one more row and column.
        self._fixed_sum = self._is_loss.outer(self._is_loss).to(like)
        self._fixed_sum /= torch.finfo(like.dtype).eps ** 0.5
        self.centre = self.latest = self._is_loss.to(like) / sizes.losses
        self.free = self._is_loss | self._is_eq
        self.error = like.new_zeros(count)  # a long mean of each row's level while it is active
        self.value_rate, self.centre_rate = like.new_ones(count), like.new_zeros(count)
        self.matrix, self.scale = self._identity, like.new_ones(count)
        self.softness = like.new_zeros(count)  # what a unit of a row's level adds to Q's diagonal
        self.limit = like.new_zeros(count)  # on a weight's size; 0 while its row is unmeasured
        self.reference = self.centre  # the weights of the mean that the losses are compared with

    @property
    def wanted(self) -> Tensor:
        """The rows that have weight, or are about to."""
        return (self.centre != 0) & self.free | self._is_eq | (self._levels() > 0)

    def next_row(self, present: Tensor) -> Tensor:
        """The number, (1,), of the row whose gradient is most overdue."""
        # A rare row goes first, since its next chance is far off.
        priority = self.gradients.age * self.values.gap.where(self.wanted, _IDLE_PRIORITY)
        return priority.where(present, -1).argmax(0, keepdim=True)

    def tune(self, lr: float, momentum: float, size: Tensor) -> None:
        """Build Q and the rates. `size` is the sum of the gradient's root mean squares."""
        count, values, gram = self.sizes.losses, self.values, self._centred_gram()
        self.reference = (self.centre + _LEAST_REFERENCE) * (values.current & self._is_loss)
        self.reference = (self.reference / self.reference.sum()).nan_to_num(0)
        gain = min(_MOST_GAIN, _STABLE_SHARE * 2 * (1 + momentum) / (1 - momentum))
        norms, active = gram.diagonal().sqrt(), self.free.sum()
        response = gram.diagonal() * (lr / size)  # of a row in one step, per unit of its weight
        noise = (values.variance * values.gap * active).sqrt() / (_NOISE_FORCE * size)
        noise = noise / self._urgency()
        # A row that few batches have is known late, and must not be corrected in haste.
        damping = response * (_RIDGE / gain + values.gap - 1) + norms * noise
        loss_norm = self.centre[:count] @ self.gradients.gram.diagonal()[:count].sqrt()
        softness = norms / (_FAR_FORCE * loss_norm + _FAR_FEEDBACK * size / active)
        near = response / gain + damping
        diagonal = near + softness * self._levels().abs()

        self.value_rate = _SEPARATION * self._shared((response / near).nan_to_num(1))
        most = min(_MOST_CENTRE_RATE, _CENTRE_PER_MOMENTUM * (1 - momentum))
        closing = self._shared((response / diagonal).nan_to_num(1))
        self.centre_rate = (closing / _SEPARATION).clamp_max(most)

        self.scale = self._shared(diagonal).rsqrt().nan_to_num(1, 1)
        matrix = (gram * (lr / gain / size) + damping.diag()) * self.scale.outer(self.scale)
        self.matrix = matrix + (near == 0).diag()
        self.softness = softness * self.scale.square()
        self.limit = (_MOST_FORCE / norms).nan_to_num(0, 0).masked_fill(self._is_loss, 1)

    def solve(self, exact: bool) -> None:
        """Set `latest` to the solution of problem (10) at the present estimates."""
        levels = self._levels()
        matrix = self.matrix.addcmul(self._identity, self.softness * levels.abs())
        start, right = self.centre / self.scale, levels * self.scale
        if exact:
            change, self.free = WeightProblem(matrix, *self.sizes[:2]).solve(start, right)
            weights = start + change
        else:
            weights = self._pivot(matrix + self._fixed_sum, start, right)
        weights = (weights * self.scale).clamp(-self.limit * self._is_eq, self.limit)
        weights = weights / weights[: self.sizes.losses].sum().where(self._is_loss, 1)
        self.latest = self.centre.where(weights.isnan(), weights)

    def advance(self) -> None:
        """Move the centre, once for each step of the parameters."""
        self.centre = self.centre.lerp(self.latest, self.centre_rate)
        self.error = self.error.lerp(self._levels() * self.free, self.centre_rate)

    def _urgency(self) -> Tensor:
        """From 1, where a row's lasting error could be its noise, to _MOST_URGENCY."""
        # The variance of a running mean with rate r is r / 2 of that of its terms.
        variance = self.values.variance * self.values.gap * self.centre_rate / 2
        ratio = self.error.square() / (_SIGNIFICANT**2 * variance)
        return ratio.nan_to_num(1).clamp(1, _MOST_URGENCY)

    def _centred_gram(self) -> Tensor:
        """β has a fixed sum, so only the differences between the losses' gradients count."""
        gram, known = self.gradients.gram, self.gradients.known
        members = (known & self._is_loss).to(gram)
        shares = members / members.sum().clamp_min(1)
        gram = gram - members.outer(shares @ gram)
        gram = gram - (gram @ shares).outer(members)
        # A loss that has not been measured is taken to be like the others.
        typical = shares @ gram.diagonal()
        gram.diagonal().add_(typical * (self._is_loss & ~known)).clamp_min_(0)
        return gram

    def _levels(self) -> Tensor:
        """The values, with the losses less their weighted mean, and 0 where nothing is known."""
        mean = self.values.mean
        return mean.addcmul(self.reference @ mean, self._is_loss, value=-1) * self.values.current

    def _shared(self, rates: Tensor) -> Tensor:
        """One rate for all the losses, which keeps their estimates in step and β on the simplex."""
        return rates[: self.sizes.losses].mean().where(self._is_loss, rates)

    def _pivot(self, matrix: Tensor, start: Tensor, right: Tensor) -> Tensor:
        """A fixed number of primal-dual active-set steps, which need no decision on the host."""
        for _ in range(_PIVOTS):
            face = matrix.where(self.free[:, None], self._identity)
            change = torch.linalg.solve_ex(face, right.where(self.free, -start)).result
            weights = (start + change) * self.free
            gains = weights.where(self.free, right.addmv(matrix, change, alpha=-1))
            self.free = self._is_eq | (gains > 0)
        return weights
