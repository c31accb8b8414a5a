"""One file of readings beside its experiment: what θ predicts, and how the residuals weigh."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import with_remedy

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
    blocks,
    placed,
    repeated,
    response_names,
)
from .._measure import TIGHT, Dynamics, Regression

_LATE = 1.5  # times the horizon: a sample may be late, but hardly by this much


class Weights(NamedTuple):
    """The inverse root of the readings' covariance, held fixed while θ moves."""

    rows: Tensor  # (N, r, r): for the noise of each row, and zero for a reading that is left out
    # To first order, a subject's own θ adds A Aᵀ to the identity that `rows` leaves.
    shared: Tensor | None = None  # A: (N, r, k)
    inner: Tensor | None = None  # (S, k, k): G with (I + A Aᵀ)^(-1/2) = I − A G Aᵀ

    @property
    def used(self) -> Tensor:
        return self.rows.diagonal(dim1=1, dim2=2) != 0


class Dataset:
    """`numbers` is the design that was run. Its sample times give way to those of the file."""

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
        self.values, self.settings = map(like.new_tensor, (readings.values, readings.settings))
        self.present = self.values.isfinite()
        self.distinct, self.place = self.settings.unique(dim=0, return_inverse=True)
        self.notes: list[str] = []
        self.subjects: Tensor | None = None
        if readings.ignored:
            self.notes.append(f"not read: the columns {', '.join(map(repr, readings.ignored))}")
        if isinstance(self.simulation, Dynamics):
            self._check_times()
            if self.simulation.variability is not None and self.simulation.variability.numel():
                labels = readings.subjects or self._subjects_in_order(
                    self.simulation.experiment.subjects
                )
                self.subjects = self._numbered(labels)

    @property
    def failure(self) -> str | None:
        """Why the model last failed to integrate, if it ever did."""
        return self.simulation.engine.failure if isinstance(self.simulation, Dynamics) else None

    @property
    def has_fixed_weights(self) -> bool:
        return self.simulation.noise.function is None and self.subjects is None

    def predict(self, theta: Tensor, settings: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The responses, (B, N, r), and their derivatives in θ, at the rows or at `settings`."""
        at = (self.distinct if settings is None else settings).expand(len(theta), -1, -1)
        if isinstance(self.simulation, Regression):
            responses, jacobian = self.simulation.responses(at, theta)
        else:
            (design,) = repeated(self.design, len(theta))
            # A logarithm, or noise in proportion, magnifies the error of a state near zero.
            magnified = self.simulation.observe or self.simulation.noise.function
            with self.simulation.engine.deep() if magnified else nullcontext():
                responses, jacobian = self.simulation.responses(design, theta, at[..., 0])
        if settings is not None:
            return responses, jacobian
        return responses[:, self.place], jacobian[:, self.place]

    def system(self, theta: Tensor, weights: Weights) -> Tensor:
        """The weighted [J | r], (B, N r, p + 1), with rows of zeros for what is left out."""
        responses, jacobian = self.predict(theta)
        plain = torch.cat([jacobian, (self.values - responses)[..., None]], dim=-1)
        system = weights.rows @ plain.where(weights.used[..., None], 0)
        if weights.shared is not None and weights.inner is not None and self.subjects is not None:
            sums = _sums(weights.shared.mT @ system, self.subjects)
            system = system - weights.shared @ (weights.inner @ sums)[:, self.subjects]
        return system.flatten(1, 2)

    def why_undefined(self, theta: Tensor) -> str | None:
        """Where the model gives no finite prediction at one θ, if anywhere."""
        responses, jacobian = self.predict(theta[None])
        lost = (self.present & ~(responses[0] + jacobian[0].sum(-1)).isfinite()).any(1)
        if not lost.any():
            return None
        cause = self.failure or "a response or its derivative is not finite"
        row = self.readings.rows[int(lost.int().argmax())]
        return f"for row {row} of {self.readings.path}, {cause}"

    def first_weights(self) -> Weights:
        """Before there is a θ to trust, noise that depends on the responses follows the readings.

        None counts for more than the lower quartile does: its reading may be small by chance.
        """
        typical = self.values.abs().nanmedian(0).values.nan_to_num(1)
        deviations = self.simulation.noise.deviations(self.values.where(self.present, typical))
        known = deviations.where(self.present & deviations.isfinite(), math.nan)
        floor = known.nanquantile(0.25, dim=0).nan_to_num(1)
        return Weights(self._whitener(known.nan_to_num(0).maximum(floor), self.present))

    def weights_at(self, theta: Tensor) -> Weights:
        """A reading without noise, such as a zero with noise in proportion, is left out."""
        responses, jacobian = (part[0] for part in self.predict(theta[None]))
        deviations = self.simulation.noise.deviations(responses)
        used = self.present & deviations.isfinite()
        rows = self._whitener(deviations, used)
        if self.subjects is None or not isinstance(self.simulation, Dynamics):
            return Weights(rows)
        spread = self.simulation.effects(theta[None])[0]
        shared = rows @ jacobian.where(used[..., None], 0) @ spread
        gains, vectors = torch.linalg.eigh(_sums((shared.mT @ shared)[None], self.subjects)[0])
        roots = (1 + gains.clamp_min(0)).sqrt()
        return Weights(rows, shared, vectors / (roots * (1 + roots))[:, None] @ vectors.mT)

    def _whitener(self, deviations: Tensor, used: Tensor) -> Tensor:
        """For each row, from the covariance of the responses that it has."""
        scales = torch.diag_embed((1 / deviations).where(used, 0))
        if (whitener := self.simulation.noise.whitener) is None:
            return scales
        root = torch.linalg.inv(whitener * self.simulation.noise.level.sqrt())
        correlation = root @ root.T
        identity = torch.diag(torch.ones_like(correlation[0]))
        factor = torch.linalg.cholesky(correlation.where(used[:, None] & used[..., None], identity))
        return torch.linalg.solve_triangular(factor, scales, upper=False)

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

    def _subjects_in_order(self, most: int) -> list[str]:
        """Without names, the k-th row at each time is that of subject k, if that can be so."""
        seen: Counter[float] = Counter()
        labels = []
        for (time,) in self.readings.settings:
            seen[time] += 1
            labels.append(str(seen[time] if most > 1 else 1))
        if most > 1 and set(seen.values()) != {most}:
            raise ValueError(
                f"{self.readings.path}: the experiment's {most} subjects vary, so the fit must "
                f"know whose each reading is; add a column {SUBJECT!r}"
            )
        if most > 1:
            self.notes.append(f"no column {SUBJECT!r}: the k-th row at each time is subject k's")
        return labels

    def _numbered(self, labels: list[str]) -> Tensor:
        if "" in labels:
            row = self.readings.rows[labels.index("")]
            raise ValueError(
                f"{self.readings.path}: row {row} has a reading but no {SUBJECT}; "
                "give it in every row"
            )
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        return torch.tensor([numbers[label] for label in labels], device=self.values.device)


def _sums(terms: Tensor, subjects: Tensor) -> Tensor:
    """(B, N, ...) added up for each subject: (B, S, ...)."""
    total = terms.new_zeros(len(terms), int(subjects.max()) + 1, *terms.shape[2:])
    return total.index_add_(1, subjects, terms)


@torch.no_grad()
def columns_of(experiment: AnyExperiment, theta: Tensor) -> Columns:
    """One call at `theta`, without any integration, tells how many responses there are."""
    settings: dict[str, float | None] = {TIME: None}
    if isinstance(experiment, StaticExperiment):
        ranges = {b.key[1]: (b.lower[0], b.upper[0]) for b in blocks(experiment) if b.is_points}
        settings = {name: low if low == high else None for name, (low, high) in ranges.items()}
        function, at = experiment.model, [sum(pair) / 2 for pair in ranges.values()]
    elif experiment.observe is None:
        return Columns(settings, tuple(experiment.responses or experiment.initial))
    else:
        function, at = experiment.observe, [1.0] * len(experiment.initial)
    with with_remedy():
        responses = placed(function, theta)(theta.new_tensor([[at]]), theta[None, None])
    count = responses.numel() if isinstance(responses, Tensor) else 1  # the fit refuses the rest
    names = response_names(experiment, count)
    unnamed = names == ("response",) and not getattr(experiment, "responses", None)
    return Columns(settings, names, unnamed)
