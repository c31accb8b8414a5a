"""One file of readings beside its experiment: what θ predicts, and how the residuals are weighted.

In the shapes, B counts values of θ, N the file's rows, r the responses, p the parameters, S the
subjects, and k the random effects by which a subject's own θ differs from the common one.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._remedies import with_remedy
from torchmmx._text import printable

from .._describe import (
    HORIZON,
    SUBJECT,
    TIME,
    AnyExperiment,
    Columns,
    Experiment,
    Numbers,
    Readings,
    StaticExperiment,
    as_values,
    blocks_of,
    placed,
    repeated,
    response_names,
)
from .._measure import TIGHT, Dynamics, Regression
from .censoring import working_readings
from .regimens import Cohort, cohorts_of

_LATE = 1.5  # times the horizon: a later sample suggests another unit of time, and gets a note
_MOST_EFFECT_STEPS = 50  # of Newton's method on the random effects, which takes about five
_EFFECTS_SETTLED = 1e-8  # deviations: no prediction moves further in its last step


class Weights(NamedTuple):
    """The inverse square root of the readings' covariance, which is held fixed while θ moves.

    `whiteners` turns the measurement noise into unit noise. A subject's random effects then make
    the covariance of that subject's readings I + A Aᵀ, to first order. Its inverse root is
    I − A G Aᵀ, with a small matrix G for each subject. Without random effects, A and G are None.
    """

    whiteners: Tensor  # (N, r, r), with zeros for a reading that is left out
    effects: Tensor | None = None  # A, the whitened responses' Jacobian in the effects: (N, r, k)
    core: Tensor | None = None  # G: (S, k, k)
    values: Tensor | None = None  # if any reading is censored, the working readings: (N, r)
    shares: Tensor | None = None  # and their weights, which the whiteners include: (N, r)

    @property
    def used(self) -> Tensor:
        """Which readings count in the fit: (N, r)."""
        return self.whiteners.diagonal(dim1=1, dim2=2) != 0

    @property
    def counts(self) -> Tensor:
        """The degrees of freedom that each reading brings, less than 1 if censored: (N, r)."""
        used = self.used.to(self.whiteners)
        return used if self.shares is None else used * self.shares


class Dataset:
    """The readings of one experiment, and the model that predicts them.

    Attributes:
        numbers: the design that was run. The file's times or inputs replace its own.
        design: the same, as a batch of one.
        values: the readings, (N, r), with NaN where `present` is False.
        settings: the time or the inputs of each row, (N, ·).
        distinct: the different rows of `settings`, at which the model is run.
        place: for each row, its index in `distinct`.
        subjects: each row's subject, numbered from 0, (N,); None unless subjects vary.
        notes: remarks on the file, for the fit's message.
        cohorts: they predict the readings if the file lists its own doses.
        sides: 1 where the truth is below `values`, −1 where above; None unless any is censored.
        noise_factors: on each response's standard deviation, (r,), if the noise is estimated.
    """

    # These defaults also serve the pickles of releases that lack them.
    cohorts: Sequence[Cohort] = ()
    sides: Tensor | None = None
    noise_factors: Tensor | float = 1.0

    def __init__(
        self,
        experiment: AnyExperiment,
        numbers: Numbers,
        readings: Readings,
        engine: str,
        like: Tensor,
    ) -> None:
        self.experiment, self.numbers, self.readings = experiment, numbers, readings
        self.simulation = (
            Dynamics(experiment, like, engine, TIGHT)
            if isinstance(experiment, Experiment)
            else Regression(experiment, like)
        )
        self.design = as_values([numbers], like)
        self.values = like.new_tensor(readings.values)
        self.settings = like.new_tensor(readings.settings)
        self.present = self.values.isfinite()
        self.distinct, self.place = self.settings.unique(dim=0, return_inverse=True)
        self.notes = list(readings.notes)
        self.subjects: Tensor | None = None
        if readings.ignored:
            self.notes.append(f"not read: the columns {', '.join(map(repr, readings.ignored))}")
        if readings.sides is not None:
            self._censor(like.new_tensor(readings.sides))
        if isinstance(self.simulation, Dynamics):
            self._check_times()
            if readings.doses:
                self._dose(self.simulation.experiment, engine, like)
            variability = self.simulation.variability
            if variability is not None and variability.numel():
                count = self.simulation.experiment.subjects
                self.subjects = self._numbered(readings.subjects or self._subjects_in_order(count))

    @property
    def failure(self) -> str | None:
        """Why the model last failed to integrate, if it ever did."""
        simulations = [self.simulation, *(cohort.simulation for cohort in self.cohorts)]
        failures = (each.engine.failure for each in simulations if isinstance(each, Dynamics))
        return next(filter(None, failures), None)

    @property
    def has_fixed_weights(self) -> bool:
        """Whether the weights are the same at every θ."""
        is_plain = self.subjects is None and self.sides is None
        return is_plain and self.simulation.noise.function is None

    def require_positive(self, theta: Tensor) -> None:
        """Raise ValueError unless log-normal variability has a meaning at this θ, (p,)."""
        if isinstance(self.simulation, Dynamics):
            self.simulation.require_positive(theta[None])

    def predict(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The responses at the file's rows, (B, N, r), and their Jacobian in θ, (B, N, r, p)."""
        if not self.cohorts:
            responses, jacobian = self._responses(theta, self.distinct)
            return responses[:, self.place], jacobian[:, self.place]
        by_cohort = zip(*(cohort.predict(theta) for cohort in self.cohorts), strict=True)
        order = self.place.new_tensor([row for each in self.cohorts for row in each.rows]).argsort()
        responses, jacobian = (torch.cat(parts, dim=1)[:, order] for parts in by_cohort)
        return responses, jacobian

    def curves(self, theta: Tensor, settings: Tensor) -> list[tuple[int, Tensor]]:
        """For each regimen, one of its rows and its responses, (K, r), at K rows of `settings`."""
        if not self.cohorts:
            return [(0, self._responses(theta[None], settings)[0][0])]
        return [
            (cohort.rows[cohort.members.index(member)], curve)
            for cohort in self.cohorts
            for member, curve in enumerate(cohort.curves(theta, settings[:, 0]))
        ]

    def _responses(self, theta: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
        at = settings.expand(len(theta), -1, -1)
        if isinstance(self.simulation, Regression):
            return self.simulation.responses(at, theta)
        (design,) = repeated(self.design, len(theta))
        return self.simulation.resolved_responses(design, theta, at[..., 0])

    def system(self, theta: Tensor, weights: Weights) -> Tensor:
        """The Jacobian beside the residuals, both weighted: (B, N · r, p + 1). A reading that is
        left out has a row of zeros."""
        responses, jacobian = self.predict(theta)
        residuals = (self.values if weights.values is None else weights.values) - responses
        used = weights.used
        if self.sides is not None and weights.values is None:
            # Before there are working readings, a limit counts only while the prediction breaks it.
            used = used & ~(self.sides * residuals > 0)
        unweighted = torch.cat([jacobian, residuals[..., None]], dim=-1)
        whitened = weights.whiteners @ unweighted.where(used[..., None], 0)
        return self.decorrelated(whitened, weights).flatten(1, 2)

    def why_undefined(self, theta: Tensor) -> str | None:
        """Where the model gives no finite prediction at one θ, if anywhere."""
        responses, jacobian = self.predict(theta[None])
        finite = (responses[0] + jacobian[0].sum(-1)).isfinite()
        undefined = (self.present & ~finite).any(1)
        if not undefined.any():
            return None
        cause = self.failure or "a response or its derivative is not finite"
        row = self.readings.rows[int(undefined.int().argmax())]
        return f"for row {row} of {self.readings.path}, {cause}"

    def provisional_weights(self) -> Weights:
        """Weights for the search, before there is a θ to trust. Noise that depends on the responses
        is evaluated at the readings, and the variability between subjects is ignored.

        No standard deviation is taken to be below the lower quartile of its response's: a reading
        that is small by chance would otherwise outweigh the rest.
        """
        typical = self.values.abs().nanmedian(0).values.nan_to_num(1)
        deviations = self.simulation.noise.deviations(self.values.where(self.present, typical))
        known = deviations.where(self.present & deviations.isfinite(), math.nan)
        floor = known.nanquantile(0.25, dim=0).nan_to_num(1)
        return Weights(self._whiteners(known.nan_to_num(0).maximum(floor), self.present))

    def weights_at(self, theta: Tensor) -> Weights:
        """The weights at one θ, (p,). A reading whose noise is not positive, such as a zero with
        noise in proportion to the response, is left out.

        Where subjects vary, a censored reading is judged by its own subject's prediction. That
        is found by Newton's method on the random effects, in which the model is taken as linear.
        """
        responses, jacobian = (part[0] for part in self.predict(theta[None]))
        deviations = self.simulation.noise.deviations(responses) * self.noise_factors
        used = self.present & deviations.isfinite()
        by_effect = None  # the responses' Jacobian in the random effects, (N, r, k)
        if self.subjects is not None and isinstance(self.simulation, Dynamics):
            by_effect = jacobian.where(used[..., None], 0) @ self.simulation.effects(theta[None])[0]
        if self.sides is None:
            return self._weights(deviations, used, by_effect)
        own = responses
        for _ in range(_MOST_EFFECT_STEPS):
            values, shares = working_readings(self.values, self.sides, own, deviations)
            weights = self._weights(deviations / shares.sqrt(), used, by_effect)
            if by_effect is None or weights.effects is None:
                break
            residuals = weights.whiteners @ (values - responses).where(used, 0)[..., None]
            unexplained = self.decorrelated(self.decorrelated(residuals[None], weights), weights)
            effects = self._by_subject(weights.effects.mT @ unexplained)[0, self.subjects]
            last, own = own, responses + (by_effect @ effects)[..., 0]
            if not (((own - last) / deviations).where(used, 0).abs() > _EFFECTS_SETTLED).any():
                break
        return weights._replace(values=values, shares=shares)

    def _weights(self, deviations: Tensor, used: Tensor, by_effect: Tensor | None) -> Weights:
        whiteners = self._whiteners(deviations, used)
        if by_effect is None:
            return Weights(whiteners)
        effects = whiteners @ by_effect
        # With AᵀA = V diag(λ) Vᵀ and s = √(1 + λ), G = V diag(1 / (s (1 + s))) Vᵀ.
        grams = self._by_subject((effects.mT @ effects)[None])[0]
        eigenvalues, vectors = torch.linalg.eigh(grams.nan_to_num(0, 0, 0))
        roots = (1 + eigenvalues.clamp_min(0)).sqrt()
        core = vectors / (roots * (1 + roots))[:, None] @ vectors.mT
        return Weights(whiteners, effects, core)

    def decorrelated(self, whitened: Tensor, weights: Weights) -> Tensor:
        """(I − A G Aᵀ) times columns whose noise is already white, (B, N, r, ·)."""
        effects, core = weights.effects, weights.core
        if effects is None or core is None:
            return whitened
        return (
            whitened - effects @ (core @ self._by_subject(effects.mT @ whitened))[:, self.subjects]
        )

    def explained_by_effects(self, weights: Weights) -> Tensor | float:
        """The diagonal of I − (I + A Aᵀ)⁻¹, (N, r): the share of a degree of freedom that its
        subject's random effects take from each reading."""
        effects, core = weights.effects, weights.core
        if effects is None or core is None:
            return 0.0
        grams = self._by_subject((effects.mT @ effects)[None])[0]
        inverse = 2 * core - core @ grams @ core  # (I + AᵀA)⁻¹
        return (effects @ inverse[self.subjects] * effects).sum(-1)

    def _by_subject(self, terms: Tensor) -> Tensor:
        """(B, N, ...) added up for each subject: (B, S, ...)."""
        assert self.subjects is not None
        total = terms.new_zeros(len(terms), int(self.subjects.max()) + 1, *terms.shape[2:])
        return total.index_add_(1, self.subjects, terms)

    def _whiteners(self, deviations: Tensor, used: Tensor) -> Tensor:
        """For each row, the inverse Cholesky factor of the covariance of the readings that it
        uses: (N, r, r). `deviations` and `used` are (N, r)."""
        noise = self.simulation.noise
        scales = torch.diag_embed((1 / deviations).where(used, 0))
        if noise.whitener is None:
            return scales
        root = torch.linalg.inv(noise.whitener * noise.level.sqrt())
        correlation = root @ root.T
        # Making a left-out reading uncorrelated gives the others their marginal covariance.
        identity = torch.diag(torch.ones_like(correlation[0]))
        both_used = used[:, None] & used[..., None]
        factor = torch.linalg.cholesky(correlation.where(both_used, identity))
        return torch.linalg.solve_triangular(factor, scales, upper=False)

    def _censor(self, sides: Tensor) -> None:
        if self.simulation.noise.correlated:
            raise ValueError(
                f"{self.readings.path}: censored readings need independent noise; give one "
                "variance for each response"
            )
        self.sides = sides
        self.notes.append(f"{sides.count_nonzero()} censored readings count by their probability")

    def _dose(self, experiment: Experiment, engine: str, like: Tensor) -> None:
        try:
            self.cohorts, notes = cohorts_of(experiment, self.numbers, self.readings, engine, like)
        except ValueError as error:
            raise ValueError(printable(f"{self.readings.path}: {error}")) from None
        self.notes += notes

    def _check_times(self) -> None:
        times, rows = self.settings[:, 0], self.readings.rows
        if times.min() < 0:
            raise ValueError(
                f"{self.readings.path}: row {rows[int(times.argmin())]} has the time "
                f"{times.min():g}, but an experiment starts at time 0"
            )
        if times.max() > _LATE * self.numbers[HORIZON][0]:
            self.notes.append(
                f"row {rows[int(times.argmax())]} has the time {times.max():g}, far past the "
                f"horizon of {self.numbers[HORIZON][0]:g}; check the unit of time"
            )

    def _subjects_in_order(self, count: int) -> list[str]:
        """Labels for a file without any: the k-th row at each time is that of subject k. Each time
        must then have one row for each of the `count` subjects, unless there is only one."""
        if count == 1:
            return ["1"] * len(self.readings.rows)
        seen: Counter[float] = Counter()
        labels = []
        for (time,) in self.readings.settings:
            seen[time] += 1
            labels.append(str(seen[time]))
        if set(seen.values()) != {count}:
            raise ValueError(
                f"{self.readings.path}: the experiment's {count} subjects vary, so the fit must "
                f"know whose each reading is; add a column {SUBJECT!r}"
            )
        self.notes.append(f"no column {SUBJECT!r}: the k-th row at each time is subject k's")
        return labels

    def _numbered(self, labels: list[str]) -> Tensor:
        """Each row's subject as a number from 0, in the order in which the labels first appear."""
        if "" in labels:
            row = self.readings.rows[labels.index("")]
            raise ValueError(
                f"{self.readings.path}: row {row} has a reading but no {SUBJECT}; "
                "give it in every row"
            )
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        return torch.tensor([numbers[label] for label in labels], device=self.values.device)


@torch.no_grad()
def columns_of(experiment: AnyExperiment, theta: Tensor) -> Columns:
    """The columns of the experiment's readings.csv. To count the responses, the static model or
    `observe` is called once at `theta`, without any integration."""
    settings: dict[str, float | None]
    states: tuple[str, ...] = ()
    if isinstance(experiment, StaticExperiment):
        ranges = {b.key[1]: (b.lower[0], b.upper[0]) for b in blocks_of(experiment) if b.is_points}
        settings = {name: low if low == high else None for name, (low, high) in ranges.items()}
        centre = [(low + high) / 2 for low, high in ranges.values()]
        count = _count_responses(experiment.model, centre, theta)
    else:
        settings, states = {TIME: None}, tuple(experiment.initial)
        if experiment.observe is None:
            return Columns(settings, tuple(experiment.responses or states), states=states)
        count = _count_responses(experiment.observe, [1.0] * len(experiment.initial), theta)
    names = response_names(experiment, count)
    unnamed = names == ("response",) and not experiment.responses
    return Columns(settings, names, unnamed, states)


def _count_responses(
    function: Callable[[Tensor, Tensor], Tensor], point: list[float], theta: Tensor
) -> int:
    with with_remedy():
        responses = placed(function, theta)(theta.new_tensor([[point]]), theta[None, None])
    # What is not a tensor is refused later, when the model is run.
    return responses.numel() if isinstance(responses, Tensor) else 1
