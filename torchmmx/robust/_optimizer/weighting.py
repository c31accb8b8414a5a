"""Problem (10) on running estimates: the weights of the losses and the constraints' multipliers.

The rows are the losses, the equalities and the inequalities, in that order. With their values c,
their gradients J and Adam's metric H, a batch is weighted by the w that maximises

    cᵀ(w - w̄) - (w - w̄)ᵀ Q (w - w̄) / 2,     Q = J H⁻¹ Jᵀ / gain + damping,

with β on the simplex and no negative multiplier of an inequality. The centre w̄ is a running mean
of w, so this is a proximal method of multipliers whose penalty is Q⁻¹. It rests only where c meets
the KKT conditions: an error in Q changes the speed, and not the answer. Every term of Q scales
with its row, so the scale of a constraint drops out.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmmx._solver import WeightProblem

from .damping import damping, decorrelation
from .estimates import GradientSketches, RowValues, TuningSchedule

_PIVOTS = 2  # block pivots per batch, from the last batch's active set
_IDLE_PRIORITY = 0.2  # how often an inactive row's gradient is measured, relative to an active one
_RARE_GAP = 4  # batches between a row's sightings, beyond which most passes miss it
_STEADY_GAP = 1.01  # below this, hardly a batch has lacked the row
_LEAST_REFERENCE = 1e-6  # so that there is a mean loss even if only those of no weight are known
_MOST_FORCE = 1e12  # on a multiplier times its row's gradient: Adam squares it in float32
# Of the gradient's size, between measurements. The weights are in proportion to that size, and
# with an outdated gradient of a row they could feed on themselves.
_MOST_GROWTH = 2.0


class RowCounts(NamedTuple):
    losses: int
    eq: int
    ineq: int


class TunedProblem(NamedTuple):
    """Problem (10) between two tunings, in a form that costs a batch few operations.

    Its n + 1 coordinates decorrelate the equalities and give Q a unit diagonal. The last is the
    multiplier of the sum of β.
    """

    matrix: Tensor  # Q, bordered by that sum
    softness: Tensor  # diagonal: what a unit of each level adds to Q
    to_levels: Tensor  # from the rows' values, with the losses less their weighted mean
    margins: Tensor  # added to the levels
    from_weights: Tensor
    to_weights: Tensor
    least: Tensor  # bounds on the weights; 0 while a constraint is unmeasured
    most: Tensor
    value_rates: Tensor  # (n, n), per batch
    centre_rates: Tensor  # (n, n), per step


class Weighting:
    """The state of problem (10). Only `solve(exact=True)` makes the host wait for the device."""

    STATE = ("centre", "latest", "reference", "mixing", "error", "centre_rate", "most_size")

    def __init__(self, sizes: RowCounts, like: Tensor) -> None:
        count, self.sizes = sum(sizes), sizes
        self.values, self.gradients = RowValues(count, like), GradientSketches(count, like)
        index = torch.arange(count, device=like.device)
        self._is_loss, self._is_ineq = index < sizes.losses, index >= sizes.losses + sizes.eq
        self._is_eq = ~(self._is_loss | self._is_ineq)
        identity, losses = like.new_ones(count).diag(), self._is_loss.to(like)
        self._slacks = -like.new_ones(count + 1).diag()
        self._floor = pad(torch.zeros_like(losses), (0, 1), value=-torch.inf)
        self._floor[sizes.losses : sizes.losses + sizes.eq] = -torch.inf
        self._loss_sums, self._others = losses.outer(losses), 1 - losses
        self._free = pad(~self._is_ineq, (0, 1), value=True)

        self.centre = self.latest = losses / sizes.losses
        self.reference = self.centre  # the weights of the mean that the losses are compared with
        self.mixing = identity  # takes the rows to the decorrelated rows
        # Of each decorrelated row: a long mean of its level while it is active, and its rate.
        self.error, self.centre_rate = like.new_zeros(count), like.new_zeros(count)
        self.most_size = like.new_full((), torch.inf)
        # Until the first tuning the levels are zero, and the weights stay where they are.
        self.model = TunedProblem(
            matrix=-self._slacks,
            softness=torch.zeros_like(self._slacks),
            to_levels=like.new_zeros(count + 1, count),
            margins=like.new_zeros(count + 1),
            from_weights=pad(identity, (0, 0, 0, 1)),
            to_weights=pad(identity, (0, 1)),
            least=torch.full_like(losses, -torch.inf),
            most=torch.full_like(losses, torch.inf),
            value_rates=identity,
            centre_rates=torch.zeros_like(identity),
        )

    def to_state(self) -> dict[str, Tensor]:
        state = {name: getattr(part, name) for part in self._parts() for name in part.STATE}
        state |= {"free": self.free, **self.model._asdict()}
        return {name: value.clone() for name, value in state.items()}

    def load_state(self, state: dict[str, Any]) -> None:
        for part in self._parts():
            for name in part.STATE:
                setattr(part, name, state[name].to(self.centre, copy=True))
        self._free = pad(state["free"].to(self._free), (0, 1), value=True)
        self.model = TunedProblem(
            *(state[name].to(self.centre, copy=True) for name in TunedProblem._fields)
        )

    @property
    def free(self) -> Tensor:
        """The rows whose weights are not held at zero."""
        return self._free[:-1]

    @property
    def behind(self) -> Tensor:
        """Whether a row that matters has never been measured, or is in few batches."""
        return (self._wanted() & (~self.gradients.known | (self.values.gap > _RARE_GAP))).any()

    def overdue(self, count: int, present: Tensor) -> Tensor:
        """The numbers of the `count` rows whose gradients are most overdue."""
        # A rare row goes first, since its next chance is far off.
        priority = self.gradients.age * self.values.gap.where(self._wanted(), _IDLE_PRIORITY)
        return priority.where(present, -1).argsort(descending=True, stable=True)[:count]

    def summarise(self) -> tuple[Tensor, Tensor]:
        """Take in the recent batches. Returns each row's mean in them, and how many had it."""
        means, counts = self.values.summarise()
        levels = self.mixing @ self._levels(means.where(counts > 0, self.values.mean))
        rate = 1 - (1 - self.centre_rate) ** (counts * self.values.gap)
        self.error = self.error.lerp(levels * self.free, rate)
        return means, counts

    def tune(self, lr: float, momentum: float, size: Tensor, schedule: TuningSchedule) -> None:
        """Build the model. `size` is the sum of the gradient's root mean squares."""
        count, values, gram = self.sizes.losses, self.values, self._centred_gram()
        if schedule.rows_due:
            self.most_size = _MOST_GROWTH * size
        current, norms = values.current, self.gradients.gram.diagonal().sqrt()
        self.reference = (self.centre + _LEAST_REFERENCE) * (current & self._is_loss)
        self.reference = (self.reference / self.reference.sum()).nan_to_num(0)
        identity = -self._slacks[1:, 1:]
        mixing = unmixing = identity
        if self.sizes.eq > 1:
            steady = self._is_eq & self.gradients.known & current & (values.gap < _STEADY_GAP)
            mixing, unmixing, gram = decorrelation(gram, steady, schedule.steps)
        found = damping(
            gram=gram,
            levels=mixing @ self._levels(values.mean),
            variance=((mixing @ values.covariance) * mixing).sum(1).clamp_min(0),
            error=self.error,
            error_rate=self.centre_rate,
            gap=values.gap,
            active=self.free.sum(),
            is_loss=self._is_loss,
            loss_norm=self.centre[:count] @ norms[:count],
            size=size.fmin(self.most_size),
            lr=lr,
            momentum=momentum,
        )
        self.mixing, self.centre_rate, scale = mixing, found.centre_rate, found.scale
        matrix = pad(found.matrix, (0, 1, 0, 1))
        matrix[-1, :count] = matrix[:count, -1] = 1
        to_weights = pad(mixing.T * scale, (0, 1))
        to_levels = (identity - self._is_loss.outer(self.reference)) * current[:, None]
        # A plain mean, while a row's sightings are too few for the running one.
        value_rate = (found.value_rate * values.gap).maximum(1 / (values.sightings + 1))
        most = (_MOST_FORCE / norms).nan_to_num(0, 0).masked_fill(self._is_loss, 1)
        self.model = TunedProblem(
            matrix=matrix,
            softness=pad(found.softness, (0, 1)).diag(),
            to_levels=to_weights.T @ to_levels,
            margins=to_weights.T @ (self._margins() * current),
            from_weights=pad(unmixing.T / scale[:, None], (0, 0, 0, 1)),
            to_weights=to_weights,
            least=-most * self._is_eq,
            most=most,
            value_rates=unmixing * value_rate.clamp_max(1) @ mixing,
            centre_rates=mixing.T * self.centre_rate @ unmixing.T,
        )

    def solve(self, exact: bool) -> None:
        """Set `latest` to the solution of problem (10) at the present estimates."""
        model = self.model
        levels = model.margins.addmv(model.to_levels, self.values.mean)
        matrix = model.matrix.addcmul(model.softness, levels.abs())
        start = model.from_weights.mv(self.centre)
        if exact:
            problem = WeightProblem(matrix[:-1, :-1], *self.sizes[:2])
            change, free = problem.solve(start[:-1], levels[:-1])
            found, self._free = start + pad(change, (0, 1)), pad(free, (0, 1), value=True)
        else:
            found = self._pivot(matrix, levels.addmv(matrix, start))
        weights = model.to_weights.mv(found).clamp_(model.least, model.most)
        weights = weights.div_(self._others.addmv(self._loss_sums, weights))
        self.latest = self.centre.where(weights.isnan(), weights)

    def advance(self) -> None:
        """Move the centre, once for each step of the parameters."""
        self.centre = self.centre.addmv(self.model.centre_rates, self.latest - self.centre)

    def _parts(self) -> tuple[Any, ...]:
        return self, self.values, self.gradients

    def _wanted(self) -> Tensor:
        """The rows that have weight, or are about to."""
        return (self.centre != 0) & self.free | self._is_eq | (self._levels(self.values.mean) > 0)

    def _margins(self) -> Tensor:
        """An inequality is aimed inside its limit, by the standard error of all its sightings."""
        variance = self.values.covariance.diagonal() / self.values.sightings.clamp_min(1)
        # A steep start or a spike passes for noise for long. A row at rest shows that it was none.
        return variance.sqrt().minimum(self.values.change.abs()) * self._is_ineq

    def _levels(self, values: Tensor) -> Tensor:
        """With the losses less their weighted mean, the margins, and 0 where nothing is known."""
        levels = values.addcmul(self.reference @ values, self._is_loss, value=-1) + self._margins()
        return levels * self.values.current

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

    def _pivot(self, matrix: Tensor, right: Tensor) -> Tensor:
        """A fixed number of primal-dual active-set steps, which need no decision on the host."""
        for _ in range(_PIVOTS):
            face = self._free
            # The unknowns are the weights of the free rows, and the slacks of the others.
            unknowns = torch.linalg.solve_ex(matrix.where(face, self._slacks), right).result
            self._free = face ^ (unknowns < self._floor)
        return unknowns * face
