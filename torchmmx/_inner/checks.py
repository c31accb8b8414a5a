"""What f must satisfy at the start point, where a fault can still be named plainly."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchmmx._sets import uniform

from .cases import Cases
from .maximizer import Maximizer
from .search import SIGNIFICANT

_BATCH_EFFECT = 1e-2  # relative; an adaptive integrator shares its step size across a batch
_SHOWN_ENTRIES = 8


def check_start(maximizer: Maximizer, x: Tensor, cases: Cases) -> None:
    """Refuse an f that is undefined, random, or lets the members of its batch affect each other."""
    function, name = maximizer.function, maximizer.function.name
    if maximizer.undefined is not None or not len(cases):
        where = "every y" if maximizer.undefined is None else describe_undefined(maximizer)
        raise ValueError(
            f"{name} is not finite (NaN or infinite) at the start point, for {where}. Choose a "
            f"start at which {name} is defined on the whole set, or shrink the set."
        )
    if maximizer.costly:
        return
    some = slice(max(1, len(cases) // 2))
    u, before = cases.u[some], cases.value[some]
    again = function.values(x, u)
    size = float(cases.value.abs().max())
    rounding = SIGNIFICANT * maximizer.noise(size)
    change = float((again - before).abs().max())
    if change <= rounding:
        return
    if not float((function.values(x, u) - again).abs().max()) <= rounding:
        raise ValueError(
            f"{name} is random: two calls with the same arguments gave different values. If the "
            "model has dropout, call model.eval() first; draw any other noise once, outside "
            f"{name}, and do not shuffle or augment data inside it."
        )
    if not change <= _BATCH_EFFECT * size:
        raise ValueError(
            f"the value of {name} for one y depends on the other members of its batch. It may sum "
            "or average over the batch, or hold a BatchNorm in training mode. Reduce over the "
            "last dimension only, and call model.eval() on such a model."
        )


def describe_undefined(maximizer: Maximizer) -> str:
    assert maximizer.undefined is not None
    y = maximizer.chart.embed(maximizer.undefined).flatten()
    shown = ", ".join(f"{entry:.6g}" for entry in y[:_SHOWN_ENTRIES].tolist())
    return f"y = ({shown}{', ...' if len(y) > _SHOWN_ENTRIES else ''})"


Sample = tuple[Tensor, Tensor, Tensor]  # a position, the values there (k,), their gradients (k, n)

_DISAGREEMENT = 2e-2  # of the slope; the adjoint of an adaptive integrator errs by less
_STEPS = {torch.float64: (1e-5, 1e-4, 1e-3), torch.float32: (1e-3, 4e-3, 1.6e-2)}
_ROUNDING_ULPS = 16
_STEADY = 0.5  # a lost slope is the same for every step to within this share; noise is not
_POOL, _POINTS = 8, 3  # samples of Y, and how many of them are checked


def slopes_disagree(at: Callable[[float], Sample], dtype: torch.dtype, floor: float = 0) -> Tensor:
    """Which values change along the path `at` by other amounts than their gradients predict.

    The trapezoid rule errs by less than the change of slope, even across a kink. Lost slopes
    below `floor` are let pass.
    """
    start, before, first = at(0.0)
    wrong, earlier = torch.ones_like(before, dtype=torch.bool), None
    for length in _STEPS[dtype]:
        end, after, last = at(length)
        mean, bend = (first + last) / 2 * (end - start), (last - first) * (end - start)
        allowed = torch.maximum(bend.sum(1).abs(), bend.norm(dim=1)) + floor * length
        allowed += _DISAGREEMENT * mean.norm(dim=1)
        allowed += _ROUNDING_ULPS * torch.finfo(dtype).eps * before.abs()
        lost = (after - before - mean.sum(1)) / length
        wrong &= lost.abs() * length > allowed
        if earlier is not None:
            wrong &= (lost - earlier).abs() < _STEADY * lost.abs()
        if not wrong.any():
            break
        earlier = lost
    return wrong


def loses_slope_in_y(maximizer: Maximizer, x: Tensor) -> bool:
    chart = maximizer.chart
    if chart.finite or maximizer.costly:
        return False
    generator = Generator("cpu").manual_seed(0)
    u = chart.sample(_POOL, generator)[-min(_POINTS, maximizer.function.max_batch) :]
    face = chart.face(u, torch.zeros_like(u))
    way = chart.place.put(2 * uniform(generator, u.numel()) - 1).reshape(u.shape)
    way = face.restrict(way[:, None])[:, 0]

    def at(length: float) -> Sample:
        moved = face.retract(u + length * way) if length else u
        moved = moved.where(moved.isfinite().all(1, keepdim=True), u)
        return moved, *maximizer.function.slopes(x, moved)

    return bool(slopes_disagree(at, chart.place.dtype).any())


def lost_gradient(name: str, argument: str) -> str:
    return (
        f"The gradient of {name} in {argument} disagrees with differences of its values. Part of "
        "it may be detached by item(), detach(), float(), math, numpy() or torch.tensor(...): "
        "use torch operations throughout, and torch.stack to join entries. If it integrates an "
        "ODE, the tolerances may be too loose."
    )
