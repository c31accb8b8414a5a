"""The errors of an estimate, and the checks that it must pass."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._measure import UNIDENTIFIABLE, covariance_root, inflation, triangle
from .._run import USELESS, joined, percent
from .chi_square import quantile, tails
from .dataset import Dataset
from .estimate import Estimate, linearize
from .least_squares import Bounds, squares
from .result import Fit, FitStatus

UNLIKELY = 1e-3
"""Residuals contradict the noise if it would give such a sum of squares less often than this."""

_LEVEL = 0.95  # of the region that the remarks speak of
_FAR_OUTSIDE = 4  # in squared radii of that region: nearer fits belong to the same valley
_BENT = 2  # a rise this much too small leaves good fits outside; one too large does less harm
_LEAST_FREEDOM = 0.5  # with less, the fit passes through a response's readings whatever they are


def judged(data: Sequence[Dataset], found: Estimate, bounds: Bounds, names: tuple[str, ...]) -> Fit:
    system = torch.cat([each.flatten(0, 1) for each in found.systems])
    rows, free = system[:, :-1], bounds.lower < bounds.upper
    root, lost = _covariance_root(rows, free)
    covariance = (root @ root.T).masked_fill(lost[:, None] | lost, math.nan)
    covariance.diagonal()[lost] = math.inf
    leverages = [_leverages(each[..., :-1], root) for each in found.systems]
    readings = sum(int(weights.used.sum()) for weights in found.weights)
    freedom = readings - round(sum(each.sum().item() for each in leverages))
    residuals = tuple(
        each[..., -1].where(weights.used, math.nan)
        for each, weights in zip(found.systems, found.weights, strict=True)
    )
    chi_square = system[:, -1].square().sum().item()
    unidentifiable = tuple(name for name, flag in zip(names, lost.tolist(), strict=True) if flag)

    faults = {
        FitStatus.NOT_CONVERGED: None
        if found.converged
        else "The search did not converge. Try another start, or bounds, and check that the model "
        "is smooth in theta.",
        FitStatus.UNDETERMINED: unidentifiable
        and f"{joined(unidentifiable)} {'is' if lost.sum() == 1 else 'are'} not determined by "
        f"these {readings} readings. Add samples or responses, or fix a parameter by equal bounds.",
        FitStatus.MISFIT: _misfit(data, residuals, leverages, chi_square, freedom),
    }
    status = next((status for status, fault in faults.items() if fault), FitStatus.FITTED)
    radius = quantile(_LEVEL, max(1, int(free.sum()))) ** 0.5
    sentences = [fault for fault in faults.values() if fault] or [_agreement(chi_square, freedom)]
    sentences += _on_parameters(names, found.theta, covariance.diagonal().sqrt(), bounds, radius)
    sentences += _on_rivals(names, found, rows, radius) if not unidentifiable else ()
    if status == FitStatus.FITTED:
        sentences += _on_curvature(data, found, covariance, bounds, radius, chi_square)
    sentences += _on_files(data, found)
    factor, lengths = triangle(rows[None])
    return Fit(
        theta=found.theta,
        covariance=covariance,
        information=rows.T @ rows,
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
    )


def _covariance_root(rows: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """F with F Fᵀ a generalised inverse of M for the free parameters, and those that are lost."""
    root, lost = rows.new_zeros(len(free), len(free)), torch.zeros_like(free)
    if not free.any():
        return root, lost
    lost[free] = inflation(rows[None, :, free])[0] > UNIDENTIFIABLE
    factor, lengths = triangle(rows[None, :, free])
    own = covariance_root(factor, lengths)[0]
    if lost.any():
        _, singular, right = torch.linalg.svd(factor[0])
        own = right.T * (1 / singular).where(singular * UNIDENTIFIABLE > 1, 0) / lengths.T
    root[free, : len(own)] = own
    return root, lost


def _leverages(jacobian: Tensor, root: Tensor) -> Tensor:
    """The share of a degree of freedom that the fit takes from each reading."""
    return (jacobian @ root).square().sum(-1)


def _agreement(chi_square: float, freedom: int) -> str:
    if freedom <= 0:
        return "No reading is left over to check the model and the noise with."
    if tails(chi_square, freedom)[0] >= UNLIKELY:
        return "The residuals are of the expected size."
    return (
        f"The residuals contradict the stated noise: they are only "
        f"{math.sqrt(chi_square / freedom):.2g} times as large, so the standard errors are too "
        "cautious. Check noise_std or noise_variance, which is 1 by default."
    )


def _misfit(
    data: Sequence[Dataset],
    residuals: Sequence[Tensor],
    leverages: Sequence[Tensor],
    chi_square: float,
    freedom: float,
) -> str | None:
    """All readings are tested together, and then each response, which the rest could hide."""
    groups = [("they are", chi_square, freedom)]
    for each, own, leverage in zip(data, residuals, leverages, strict=True):
        sums, left = own.square().nansum(0).tolist(), (own.isfinite() * (1 - leverage)).sum(0)
        owners = [f"those of {name} in {each.readings.path} are" for name in each.readings.names]
        groups += zip(owners, sums, left.tolist(), strict=True)
    for index, (owner, total, count) in enumerate(groups):
        chance = UNLIKELY / (len(groups) - 1 if index else 1)
        if count > _LEAST_FREEDOM and tails(total, count)[1] < chance:
            return (
                f"The residuals contradict the stated noise: {owner} {math.sqrt(total / count):.3g}"
                f" times as large, so the standard errors are too small. "
                f"{_largest(data, residuals)} Check the readings, their units, the model, the "
                "start and the noise."
            )
    return None


def _largest(data: Sequence[Dataset], residuals: Sequence[Tensor]) -> str:
    sizes = [own.abs().nan_to_num() for own in residuals]
    each, own = max(zip(data, sizes, strict=True), key=lambda pair: pair[1].max().item())
    row, column = divmod(int(own.argmax()), own.shape[1])
    readings = each.readings
    return (
        f"The largest, {own.max():.3g} deviations, is {readings.names[column]} in row "
        f"{readings.rows[row]} of {readings.path}."
    )


def _on_parameters(
    names: Sequence[str], theta: Tensor, errors: Tensor, bounds: Bounds, radius: float
) -> Iterator[str]:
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


def _on_rivals(names: Sequence[str], found: Estimate, rows: Tensor, radius: float) -> Iterator[str]:
    distances = ((found.others - found.theta) @ rows.T).square().sum(1)
    rivals = (distances > _FAR_OUTSIDE * radius**2) & (found.excess < radius**2)
    if rivals.any():
        rival = found.others[found.excess.where(rivals, math.inf).argmin()].tolist()
        where = ", ".join(f"{name} = {v:.5g}" for name, v in zip(names, rival, strict=True))
        yield f"Far outside the region, {where} fits about as well; bounds can rule it out."


def _on_curvature(
    data: Sequence[Dataset],
    found: Estimate,
    covariance: Tensor,
    bounds: Bounds,
    radius: float,
    chi_square: float,
) -> Iterator[str]:
    """Were the model linear, chi-square would rise by radius² all round the region's boundary. It
    is tried where each parameter is highest and lowest."""
    reach = radius * covariance / covariance.diagonal().sqrt()[:, None]
    ends = found.theta + torch.cat([reach, -reach])
    ends = ends[((ends >= bounds.lower) & (ends <= bounds.upper)).all(1)]
    if len(ends):
        rises = (squares(linearize(data, found.weights, ends)) - chi_square) / radius**2
        if rises.min() < 1 / _BENT or rises.max() > _BENT**2:
            yield (
                f"The model is far from linear in theta across the {_LEVEL:.0%} region, so the "
                "region and the standard errors are only rough."
            )


def _on_files(data: Sequence[Dataset], found: Estimate) -> Iterator[str]:
    for each, weights in zip(data, found.weights, strict=True):
        notes = list(each.notes)
        if (left_out := each.present & ~weights.used & (each.values != 0)).any():
            row = each.readings.rows[int(left_out.any(1).int().argmax())]
            notes.append(
                f"readings for which the noise is not positive were left out ({left_out.sum()}, "
                f"the first in row {row}); add a constant to the noise"
            )
        yield from (f"{each.readings.path}: {note}." for note in notes)
