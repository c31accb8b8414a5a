"""The weights of the losses and the constraints' multipliers, from running estimates.

This is problem (10) of the paper in docs/algorithm.md. The n rows are the losses, the equalities
and the inequalities, in that order. With their values c, their Jacobian J and Adam's metric H, a
batch is weighted by the w that maximises

    cᵀ(w - w̄) - (w - w̄)ᵀ Q (w - w̄) / 2,     Q = J H⁻¹ Jᵀ / gain + damping,

with the losses' weights β on the simplex and no negative multiplier of an inequality. The centre w̄
is a running mean of w, so this is a proximal method of multipliers whose penalty is Q⁻¹. It rests
only where c meets the KKT conditions: an error in Q changes the speed, and not the answer. Every
term of Q scales with its row, so the scale of a constraint drops out.

In place of c the code uses *residuals*: a loss less the losses' weighted mean, an equality's value,
and an inequality's value plus a safety margin.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmmx._solver import WeightProblem

from .damping import AdamScale, Damping, RowStatistics, damping, decorrelation
from .estimates import GradientSketches, RowValues, TuningSchedule
from .pace import Pace

_PIVOTS = 2  # block pivots per batch, from the last batch's active set
_IDLE_PRIORITY = 0.2  # how often an inactive row's gradient is measured, relative to an active one
_RARE_GAP = 4  # batches between a row's sightings, beyond which most measurements miss it
_STEADY_GAP = 1.01  # below this, hardly a batch has lacked the row
# Added to the weights in the losses' mean, so that it exists if only losses of no weight are known.
_MIN_REFERENCE_WEIGHT = 1e-6
_MAX_GRADIENT_NORM = 1e12  # of a row times its multiplier, since Adam squares it in float32
# The factor by which the gradient's size may grow between measurements, as far as Q is concerned.
# The weights grow with that size and the size with them, which an outdated J would not stop.
_MAX_SIZE_GROWTH = 2.0


class RowCounts(NamedTuple):
    losses: int
    eq: int
    ineq: int


class TunedProblem(NamedTuple):
    """The problem between two tunings, in a form that costs a batch few operations.

    It has m = n + 1 coordinates of its own. The first n are weights of the decorrelated rows,
    scaled as in `Damping`. The last is the multiplier of the sum of β. The fields' names are keys
    of the optimizer's state_dict, where the residuals are called levels.
    """

    matrix: Tensor  # (m, m): Q at residuals of zero, bordered by that sum
    softness: Tensor  # (m, m), diagonal: what a unit of each residual adds to Q
    to_levels: Tensor  # (m, n): takes the rows' values to the residuals, but for the margins
    margins: Tensor  # (m,)
    from_weights: Tensor  # (m, n): takes the rows' weights to the coordinates
    to_weights: Tensor  # (n, m): takes them back
    least: Tensor  # (n,): the lower bounds of the weights
    most: Tensor  # (n,): the upper bounds; both are 0 while a constraint is unmeasured
    value_rates: Tensor  # (n, n): of the running mean of the values, per batch
    centre_rates: Tensor  # (n, n): of the centre, per step

    @classmethod
    def initial(cls, count: int, like: Tensor) -> "TunedProblem":
        """Until the first tuning the residuals are zero, and the weights stay where they are."""
        identity = like.new_ones(count).diag()
        return cls(
            matrix=like.new_ones(count + 1).diag(),
            softness=like.new_zeros(count + 1, count + 1),
            to_levels=like.new_zeros(count + 1, count),
            margins=like.new_zeros(count + 1),
            from_weights=pad(identity, (0, 0, 0, 1)),
            to_weights=pad(identity, (0, 1)),
            least=like.new_full((count,), -torch.inf),
            most=like.new_full((count,), torch.inf),
            value_rates=identity,
            centre_rates=torch.zeros_like(identity),
        )


class Weighting:
    """The estimates, the weights, and the problem that gives the weights from the estimates.

    `tune` builds the problem now and then, `solve` solves it for each batch, and `advance` moves
    the centre after each step. Only `solve(exact=True)` makes the host wait for the device.
    """

    # Attributes that are keys of the optimizer's state_dict.
    STATE = ("centre", "latest", "reference", "mixing", "error", "centre_rate", "most_size")

    def __init__(self, sizes: RowCounts, like: Tensor) -> None:
        count = sum(sizes)
        self.sizes = sizes
        self.values = RowValues(count, like)
        self.gradients = GradientSketches(count, like)
        self.pace = Pace(count, like)
        self.problem = TunedProblem.initial(count, like)

        index = torch.arange(count, device=like.device)
        self._is_loss = index < sizes.losses
        self._is_ineq = index >= sizes.losses + sizes.eq
        self._is_eq = ~(self._is_loss | self._is_ineq)
        losses = self._is_loss.to(like)
        # _others + _loss_sums @ w is the sum of β for a loss, and 1 for a constraint.
        self._loss_sums = losses.outer(losses)
        self._others = 1 - losses

        # For `_pivot`, in the problem's n + 1 coordinates: the slacks' columns, the unknowns' lower
        # bounds, and a mask of the weights that are not held at zero.
        self._slacks = -like.new_ones(count + 1).diag()
        floor = torch.zeros_like(losses).masked_fill(self._is_eq, -torch.inf)
        self._floor = pad(floor, (0, 1), value=-torch.inf)
        self._free = pad(~self._is_ineq, (0, 1), value=True)

        self.centre = losses / sizes.losses  # w̄
        self.latest = self.centre  # w, for the last batch
        self.reference = self.centre  # the weights of the mean that the losses are compared with
        self.mixing = like.new_ones(count).diag()  # takes the rows to the decorrelated rows
        # A long mean of each decorrelated row's residual, which counts as 0 while it is inactive.
        self.error = like.new_zeros(count)
        self.centre_rate = like.new_zeros(count)  # of each decorrelated row; also that of `error`
        self.most_size = like.new_full((), torch.inf)  # a cap on the gradient's size in Q

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model" in state:  # pickled by the second release
            state["problem"] = state.pop("model")
            state["pace"] = Pace(len(state["centre"]), state["centre"])
        vars(self).update(state)

    def to_state(self) -> dict[str, Tensor]:
        state = {name: getattr(part, name) for part in self._parts() for name in part.STATE}
        state |= {"free": self.free, **self.problem._asdict()}
        return {name: value.clone() for name, value in state.items()}

    def load_state(self, state: dict[str, Any]) -> None:
        # The releases stored no pace, which then starts afresh.
        state = {name: getattr(self.pace, name) for name in Pace.STATE} | state
        for part in self._parts():
            for name in part.STATE:
                setattr(part, name, state[name].to(self.centre, copy=True))
        self._free = pad(state["free"].to(self._free), (0, 1), value=True)
        self.problem = TunedProblem(
            *(state[name].to(self.centre, copy=True) for name in TunedProblem._fields)
        )

    @property
    def free(self) -> Tensor:
        """The rows whose weights are not held at zero."""
        return self._free[:-1]

    @property
    def needs_measurements(self) -> Tensor:
        """Whether a row that matters has never been measured, or is in few batches."""
        is_rare = self.values.gap > _RARE_GAP
        return (self._matters() & (~self.gradients.known | is_rare)).any()

    def overdue(self, count: int, present: Tensor) -> Tensor:
        """The numbers of the `count` rows most overdue for a measurement, the `present` first."""
        # A rare row goes first, since its next chance is far off.
        priority = self.gradients.age * self.values.gap.where(self._matters(), _IDLE_PRIORITY)
        return priority.where(present, -1).argsort(descending=True, stable=True)[:count]

    def summarise(self) -> tuple[Tensor, Tensor]:
        """Take in the recent batches. Returns each row's mean in them, and how many had it."""
        means, counts = self.values.summarise()
        residuals = self.mixing @ self._residuals(means.where(counts > 0, self.values.mean))
        # The rate is compounded over the batches that these sightings stand for.
        rate = 1 - (1 - self.centre_rate) ** (counts * self.values.gap)
        self.error = self.error.lerp(residuals * self.free, rate)
        return means, counts

    def tune(self, adam: AdamScale, schedule: TuningSchedule) -> None:
        """Build the problem afresh from the estimates."""
        if schedule.rows_due:
            self.most_size = _MAX_SIZE_GROWTH * adam.size
        reference = (self.centre + _MIN_REFERENCE_WEIGHT) * (self.values.current & self._is_loss)
        self.reference = (reference / reference.sum()).nan_to_num(0)
        self.mixing, unmixing, gram = self._decorrelated(schedule.steps)
        distance = self._residuals(self.values.mean).abs() * self.free
        self.pace.adapt(distance, schedule.steps - schedule.tuned_step, adam.lr)
        capped = adam._replace(size=adam.size.fmin(self.most_size))
        damped = damping(self._statistics(gram), capped)
        self.centre_rate = damped.centre_rate
        self.problem = self._tuned_problem(damped, unmixing)

    def solve(self, exact: bool) -> None:
        """Set `latest` to the solution at the present estimates, or to a few pivots towards it."""
        problem = self.problem
        residuals = problem.margins.addmv(problem.to_levels, self.values.mean)
        matrix = problem.matrix.addcmul(problem.softness, residuals.abs())
        centre = problem.from_weights.mv(self.centre)
        if exact:
            # The solver's own method borders the matrix itself.
            unbordered = WeightProblem(matrix[:-1, :-1], self.sizes.losses, self.sizes.eq)
            change, free = unbordered.solve(centre[:-1], residuals[:-1])
            solution = centre + pad(change, (0, 1))
            self._free = pad(free, (0, 1), value=True)
        else:
            solution = self._pivot(matrix, residuals.addmv(matrix, centre))
        # A few pivots may leave a weight negative. After the clamp, β must add up to 1 again.
        weights = problem.to_weights.mv(solution).clamp_(problem.least, problem.most)
        weights = weights.div_(self._others.addmv(self._loss_sums, weights))
        # A singular system gives NaN, and the batch then takes the centre's weights.
        self.latest = self.centre.where(weights.isnan(), weights)

    def advance(self) -> None:
        """Move the centre, once for each step of the parameters."""
        self.centre = self.centre.addmv(self.problem.centre_rates, self.latest - self.centre)

    def _parts(self) -> tuple[Any, ...]:
        return self, self.values, self.gradients, self.pace

    def _matters(self) -> Tensor:
        """A mask of the rows that have weight, or are about to."""
        has_weight = (self.centre != 0) & self.free
        return has_weight | self._is_eq | (self._residuals(self.values.mean) > 0)

    def _identity(self) -> Tensor:
        return torch.ones_like(self.centre).diag()

    def _decorrelated(self, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """As `decorrelation`, for the measured equalities that nearly every batch has."""
        gram = self._centred_gram()
        if self.sizes.eq <= 1:
            return self._identity(), self._identity(), gram
        is_steady = self.values.current & (self.values.gap < _STEADY_GAP)
        return decorrelation(gram, self._is_eq & self.gradients.known & is_steady, steps)

    def _statistics(self, gram: Tensor) -> RowStatistics:
        """The estimates for the decorrelated rows, whose Gram matrix is `gram`."""
        losses = self.sizes.losses
        norms = self.gradients.gram.diagonal().sqrt()
        return RowStatistics(
            gram=gram,
            residuals=self.mixing @ self._residuals(self.values.mean),
            variance=((self.mixing @ self.values.covariance) * self.mixing).sum(1).clamp_min(0),
            mean_residuals=self.error,
            mean_rate=self.centre_rate,
            gap=self.values.gap,
            is_loss=self._is_loss,
            active=self.free.sum(),
            loss_norm=self.centre[:losses] @ norms[:losses],
            coverage=self.pace.coverage,
            allowed_weight=self.pace.allowed_weight,
        )

    def _tuned_problem(self, damped: Damping, unmixing: Tensor) -> TunedProblem:
        """Fold the decorrelation, the scaling and the losses' mean into the problem's matrices."""
        losses, mixing, current = self.sizes.losses, self.mixing, self.values.current
        # The losses share one scale, so a border of ones holds the sum of β fixed.
        matrix = pad(damped.matrix, (0, 1, 0, 1))
        matrix[-1, :losses] = matrix[:losses, -1] = 1
        to_weights = pad(mixing.T * damped.scale, (0, 1))
        # `_residuals` as a matrix, without the margins.
        to_residuals = (self._identity() - self._is_loss.outer(self.reference)) * current[:, None]
        # The mean of the values is a plain one while a row has too few sightings for a running one.
        value_rate = damped.value_rate * self.values.gap
        value_rate = value_rate.maximum(1 / (self.values.sightings + 1)).clamp_max(1)
        norms = self.gradients.gram.diagonal().sqrt()
        # An unmeasured constraint has a norm of 0, and gets no weight.
        max_weights = (_MAX_GRADIENT_NORM / norms).nan_to_num(0, 0).masked_fill(self._is_loss, 1)
        return TunedProblem(
            matrix=matrix,
            softness=pad(damped.softness, (0, 1)).diag(),
            to_levels=to_weights.T @ to_residuals,
            margins=to_weights.T @ (self._margins() * current),
            from_weights=pad(unmixing.T / damped.scale[:, None], (0, 0, 0, 1)),
            to_weights=to_weights,
            least=-max_weights * self._is_eq,
            most=max_weights,
            value_rates=(unmixing * value_rate) @ mixing,
            centre_rates=(mixing.T * damped.centre_rate) @ unmixing.T,
        )

    def _margins(self) -> Tensor:
        """An inequality is aimed inside its limit, by the standard error of all its sightings."""
        variance = self.values.covariance.diagonal() / self.values.sightings.clamp_min(1)
        # A steep start or a spike inflates the variance for long. The cap by the row's last change
        # removes the margin from an exact row once it is at rest.
        return variance.sqrt().minimum(self.values.change.abs()) * self._is_ineq

    def _residuals(self, values: Tensor) -> Tensor:
        """The residuals for the rows' `values`; 0 for a row whose estimate is not current."""
        centred = values.addcmul(self.reference @ values, self._is_loss, value=-1)
        return (centred + self._margins()) * self.values.current

    def _centred_gram(self) -> Tensor:
        """The Gram matrix after the mean of the losses' gradients is taken from each of them.

        β has a fixed sum, so only the differences between those gradients count.
        """
        gram, known = self.gradients.gram, self.gradients.known
        members = (known & self._is_loss).to(gram)
        shares = members / members.sum().clamp_min(1)
        gram = gram - members.outer(shares @ gram)
        gram = gram - (gram @ shares).outer(members)
        # A loss that has not been measured is taken to be like the others.
        typical = shares @ gram.diagonal()
        gram.diagonal().add_(typical * (self._is_loss & ~known)).clamp_min_(0)
        return gram

    def _pivot(self, matrix: Tensor, target: Tensor) -> Tensor:
        """A fixed number of primal-dual active-set steps, which need no decision on the host.

        They seek matrix @ w - s = target, where a weight with a sign and its slack s are both at
        least 0, and one of them is 0. The other weights have no slack.
        """
        for _ in range(_PIVOTS):
            free = self._free
            # The unknowns are the weights of the free rows, and the slacks of the others.
            unknowns = torch.linalg.solve_ex(matrix.where(free, self._slacks), target).result
            self._free = free ^ (unknowns < self._floor)
        return unknowns * free
