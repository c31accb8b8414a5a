"""The errors of an estimate, and the checks that it must pass.

With J the weighted Jacobian at the estimate, the information matrix is M = JᵀJ and the covariance
is M⁻¹. Three faults deny success: no convergence, a parameter that is not determined, and residuals
that fail a chi-square test against the stated noise. All other findings are remarks in the message.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import torch
from torch import Tensor

from .._measure import UNIDENTIFIABLE, covariance_root, inflation, scaled_qr_factor
from .._run import USELESS, joined, percent
from .dataset import Dataset, Weights
from .estimate import Estimate, linearize
from .least_squares import Bounds, sum_of_squares
from .result import Fit, FitStatus, region_radius

UNLIKELY = 1e-3
"""Residuals contradict the noise if it would give such a sum of squares less often than this."""

_LEVEL = 0.95  # of the confidence region that the remarks speak of
_FAR_OUTSIDE = 4  # in squared radii of that region: nearer fits belong to the same valley
LEAST_FREEDOM = 0.5  # with less, the fit passes through a response's readings whatever they are

# The rise of chi-square on the region's boundary, over the rise that a linear model would have.
_LEAST_RISE = 0.5  # with less, the region leaves out values of θ that fit well
_MOST_RISE = 4  # with more, it is only too large, which does less harm

_NOT_CONVERGED = (
    "The search did not converge. Try another start, or bounds, and check that the model is "
    "smooth in theta."
)
_ESTIMATE_NOISE = " If the noise is not known, give estimate_noise=True, or --estimate-noise."


def assess(data: Sequence[Dataset], found: Estimate, bounds: Bounds, names: tuple[str, ...]) -> Fit:
    """The estimate as a `Fit`, with its covariance, its status and its message."""
    system = torch.cat([each.flatten(0, 1) for each in found.systems])
    jacobian = system[:, :-1]
    root, undetermined = root_of_covariance(jacobian, free=bounds.lower < bounds.upper)
    covariance = (root @ root.T).masked_fill(undetermined[:, None] | undetermined, math.nan)
    covariance.diagonal()[undetermined] = math.inf
    unidentifiable = tuple(compress(names, undetermined.tolist()))

    residuals = tuple(
        each[..., -1].where(weights.used, math.nan)
        for each, weights in zip(found.systems, found.weights, strict=True)
    )
    chi_square = system[:, -1].square().sum().item()
    readings = sum(int(weights.used.sum()) for weights in found.weights)
    leverages = [_leverages(each[..., :-1], root) for each in found.systems]
    freedoms = [w.counts - each for w, each in zip(found.weights, leverages, strict=True)]
    freedom = round(sum(each.sum().item() for each in freedoms))

    faults: dict[FitStatus, str] = {}  # the gravest first
    if not found.converged:
        faults[FitStatus.NOT_CONVERGED] = _NOT_CONVERGED
    if unidentifiable:
        faults[FitStatus.UNDETERMINED] = _not_determined(unidentifiable, readings)
    if misfit := _misfit(data, residuals, freedoms, chi_square, freedom):
        faults[FitStatus.MISFIT] = misfit if found.noise_factors else misfit + _ESTIMATE_NOISE
    status = next(iter(faults), FitStatus.FITTED)

    radius = region_radius(_LEVEL, bounds, freedom if found.noise_factors else None)
    errors = covariance.diagonal().sqrt()
    sentences = [*faults.values(), *_noise_remarks(found)] or [_agreement(chi_square, freedom)]
    sentences += _parameter_remarks(names, found.theta, errors, bounds, radius)
    if not unidentifiable:
        sentences += _rival_remarks(names, found, jacobian, radius)
    if not faults:
        boundary = _boundary_points(found.theta, covariance, bounds, radius)
        sentences += _nonlinearity_remarks(data, found.weights, boundary, chi_square, radius)
    sentences += _file_remarks(data, found.weights)

    factor, lengths = scaled_qr_factor(jacobian[None])
    return Fit(
        theta=found.theta,
        covariance=covariance,
        information=jacobian.T @ jacobian,
        status=status.value,
        message=" ".join(sentences),
        parameters=names,
        unidentifiable=unidentifiable,
        chi_square=chi_square,
        degrees_of_freedom=freedom,
        residuals=residuals,
        _root=factor[0] * lengths,
        _bounds=bounds,
        _data=tuple(data),
        _noise_factors=found.noise_factors,
    )


def root_of_covariance(jacobian: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """F, (p, p), and which parameters the readings do not determine, (p,).

    F Fᵀ is a generalised inverse of M for the `free` parameters, and zero for the fixed ones.
    """
    root = jacobian.new_zeros(len(free), len(free))
    undetermined = torch.zeros_like(free)
    if not free.any():
        return root, undetermined
    columns = jacobian[None, :, free]
    undetermined[free] = inflation(columns)[0] > UNIDENTIFIABLE
    factor, lengths = scaled_qr_factor(columns)
    if undetermined.any():  # a pseudo-inverse, without the directions that the readings do not see
        _, singular, right = torch.linalg.svd(factor[0])
        free_root = right.T * (1 / singular).where(singular * UNIDENTIFIABLE > 1, 0) / lengths.T
    else:
        free_root = covariance_root(factor, lengths)[0]
    root[free, : len(free_root)] = free_root
    return root, undetermined


def _leverages(jacobian: Tensor, root: Tensor) -> Tensor:
    """The diagonal of the hat matrix J M⁻¹ Jᵀ, (N, r): the share of a degree of freedom that the
    fit takes from each reading."""
    return (jacobian @ root).square().sum(-1)


def _chance_of_less(chi_square: float, freedom: float) -> float:
    """The chi-square distribution function."""
    from scipy.special import chdtr

    return float(chdtr(freedom, chi_square))


def _chance_of_more(chi_square: float, freedom: float) -> float:
    """The chi-square survival function."""
    from scipy.special import chdtrc

    return float(chdtrc(freedom, chi_square))


def _not_determined(names: Sequence[str], readings: int) -> str:
    verb = "is" if len(names) == 1 else "are"
    return (
        f"{joined(names)} {verb} not determined by these {readings} readings. Add samples or "
        "responses, or fix a parameter by equal bounds."
    )


def _agreement(chi_square: float, freedom: int) -> str:
    """The message's first sentence for a fit without a fault, whose residuals may be too small."""
    if freedom <= 0:
        return "No reading is left over to check the model and the noise with."
    if _chance_of_less(chi_square, freedom) >= UNLIKELY:
        return "The residuals are of the expected size."
    return (
        f"The residuals contradict the stated noise: they are only "
        f"{math.sqrt(chi_square / freedom):.2g} times as large, so the standard errors are too "
        "cautious. Check noise_std or noise_variance, which is 1 by default."
    )


def _noise_remarks(found: Estimate) -> Iterator[str]:
    if found.noise_factors:
        each = [f"{factor:.4g} for {name}" for name, factor in found.noise_factors.items()]
        yield (
            "The noise is estimated, so the size of the residuals does not check the model: the "
            f"stated standard deviation is multiplied by {joined(each)}."
        )


def _misfit(
    data: Sequence[Dataset],
    residuals: Sequence[Tensor],
    freedoms: Sequence[Tensor],
    chi_square: float,
    freedom: float,
) -> str | None:
    """A sentence if the residuals are too large for the stated noise, and otherwise None.

    All readings are tested together, and then those of each response in each file, whose misfit
    the rest could hide. The latter tests share one chance of a false alarm, after Bonferroni.
    """
    tests = [("they are", chi_square, freedom, UNLIKELY)]
    shared_chance = UNLIKELY / sum(len(dataset.readings.names) for dataset in data)
    for dataset, residual, left_over in zip(data, residuals, freedoms, strict=True):
        path, names = dataset.readings.path, dataset.readings.names
        totals = residual.square().nansum(0).tolist()
        for name, total, degrees in zip(names, totals, left_over.sum(0).tolist(), strict=True):
            tests.append((f"those of {name} in {path} are", total, degrees, shared_chance))
    for which, total, degrees, chance in tests:
        if degrees > LEAST_FREEDOM and _chance_of_more(total, degrees) < chance:
            ratio = math.sqrt(total / degrees)
            return (
                f"The residuals contradict the stated noise: {which} {ratio:.3g} times as large, "
                f"so the standard errors are too small. {_largest_residual(data, residuals)} "
                "Check the readings, their units, the model, the start and the noise."
            )
    return None


def _largest_residual(data: Sequence[Dataset], residuals: Sequence[Tensor]) -> str:
    sizes = [residual.abs().nan_to_num() for residual in residuals]
    dataset, size = max(zip(data, sizes, strict=True), key=lambda pair: pair[1].max().item())
    row, column = divmod(int(size.argmax()), size.shape[1])
    readings = dataset.readings
    return (
        f"The largest, {size.max():.3g} deviations, is {readings.names[column]} in row "
        f"{readings.rows[row]} of {readings.path}."
    )


def _parameter_remarks(
    names: Sequence[str], theta: Tensor, errors: Tensor, bounds: Bounds, radius: float
) -> Iterator[str]:
    """On each parameter that rests on a bound, is poorly determined, or may change sign."""
    columns = torch.stack([theta, errors, *bounds], dim=1).tolist()
    for name, (value, error, lower, upper) in zip(names, columns, strict=True):
        if lower == upper or math.isinf(error):
            continue
        if value in (lower, upper):
            yield f"{name} rests on its bound, where its standard error means little."
        elif error > USELESS * abs(value):
            share = percent(error, value)
            yield f"{name} is not determined to any use: its standard error is {share} of it."
        if radius * error > abs(value) and lower < 0 < upper:
            yield f"The {_LEVEL:.0%} region lets {name} change sign; if it cannot, give bounds."


def _rival_remarks(
    names: Sequence[str], found: Estimate, jacobian: Tensor, radius: float
) -> Iterator[str]:
    """On the best θ that another start reached, if it fits well enough to belong to the confidence
    region and yet lies far outside it."""
    squared_distances = ((found.ends - found.theta) @ jacobian.T).square().sum(1)
    rivals = (squared_distances > _FAR_OUTSIDE * radius**2) & (found.excess < radius**2)
    if rivals.any():
        rival = found.ends[found.excess.where(rivals, math.inf).argmin()].tolist()
        where = ", ".join(f"{name} = {v:.5g}" for name, v in zip(names, rival, strict=True))
        yield f"Far outside the region, {where} fits about as well; bounds can rule it out."


def _boundary_points(theta: Tensor, covariance: Tensor, bounds: Bounds, radius: float) -> Tensor:
    """The points of the confidence ellipsoid where each parameter is highest and lowest, as far as
    they keep the bounds: (K, p). A fixed parameter gives NaN, and so no point."""
    offsets = radius * covariance / covariance.diagonal().sqrt()[:, None]
    points = theta + torch.cat([offsets, -offsets])
    return points[((points >= bounds.lower) & (points <= bounds.upper)).all(1)]


def _nonlinearity_remarks(
    data: Sequence[Dataset],
    weights: Sequence[Weights],
    boundary: Tensor,
    chi_square: float,
    radius: float,
) -> Iterator[str]:
    """If the model were linear in θ, chi-square would rise by radius² at each boundary point."""
    if not len(boundary):
        return
    rises = (sum_of_squares(linearize(data, weights, boundary)) - chi_square) / radius**2
    if rises.min() < _LEAST_RISE or rises.max() > _MOST_RISE:
        yield (
            f"The model is far from linear in theta across the {_LEVEL:.0%} region, so the "
            "region and the standard errors are only rough."
        )


def _file_remarks(data: Sequence[Dataset], weights: Sequence[Weights]) -> Iterator[str]:
    """Each file's notes, and one on any readings other than zero that the fit left out."""
    for dataset, w in zip(data, weights, strict=True):
        notes = list(dataset.notes)
        left_out = dataset.present & ~w.used & (dataset.values != 0)
        if left_out.any():
            row = dataset.readings.rows[int(left_out.any(1).int().argmax())]
            notes.append(
                f"readings for which the noise is not positive were left out ({left_out.sum()}, "
                f"the first in row {row}); add a constant to the noise"
            )
        yield from (f"{dataset.readings.path}: {note}." for note in notes)
