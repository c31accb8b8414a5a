"""Checks of the user's function, which name a fault before it can spoil a result.

`check_start` looks at values: they must be finite, repeatable and independent of their batch. The
rest compares autograd's gradients with differences of values, which shows a gradient that has been
detached in part.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmx._numerics import seeded_generator
from torchmmx._sets import uniform

from .cases import Cases
from .maximizer import Maximizer
from .search import SIGNIFICANT

Sample = tuple[Tensor, Tensor, Tensor]  # a position, the values there (k,), their gradients (k, n)

_BATCH_EFFECT = 1e-2  # relative; an adaptive integrator shares its step size across a batch
_SHOWN_ENTRIES = 8  # of a y in a message, which fit on a line

_DISAGREEMENT = 2e-2  # of the predicted change; the adjoint of an adaptive integrator errs by less
# The lengths of the differences. A fault has to show at all three.
_STEPS = {torch.float64: (1e-5, 1e-4, 1e-3), torch.float32: (1e-3, 4e-3, 1.6e-2)}
_ROUNDING_ULPS = 16  # the error of a difference of two values
_STEADY = 0.5  # a lost derivative is the same for every step to within this share; noise is not
_POOL = 8  # samples of Y, whose first ones are the centre and vertices
_POINTS = 3  # so many of the last ones are checked


def check_start(maximizer: Maximizer, x: Tensor, cases: Cases) -> None:
    """Refuse an f that is undefined, random, or lets the members of its batch affect each other."""
    function = maximizer.function
    name = function.name
    if maximizer.undefined is not None or not len(cases):
        where = "every y" if maximizer.undefined is None else describe_undefined(maximizer)
        raise ValueError(
            f"{name} is not finite (NaN or infinite) at the start point, for {where}. Choose a "
            f"start at which {name} is defined on the whole set, or shrink the set."
        )
    if maximizer.costly:
        return
    # Some cases are scored again, in another batch. If their values change, a third call on that
    # same batch tells a random f from one that depends on its batch.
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
    """The y at which the last search found f not finite, for a message."""
    assert maximizer.undefined is not None
    y = maximizer.chart.embed(maximizer.undefined).flatten()
    shown = ", ".join(f"{entry:.6g}" for entry in y[:_SHOWN_ENTRIES].tolist())
    return f"y = ({shown}{', ...' if len(y) > _SHOWN_ENTRIES else ''})"


def gradients_disagree(
    at: Callable[[float], Sample], dtype: torch.dtype, floor: float = 0, terms: Tensor | float = 0
) -> Tensor:
    """A mask (k,) of the values that change along a path otherwise than their gradients predict.

    `at` gives the sample at a distance along the path. The prediction is the trapezoid rule, which
    errs by less than the change of the derivative over the step, even across a kink. A lost
    derivative below `floor` is let pass. `terms` is the size of what cancels in each value, and
    leaves its rounding there.
    """
    start, start_values, start_gradients = at(0.0)
    wrong = torch.ones_like(start_values, dtype=torch.bool)
    earlier = None
    for length in _STEPS[dtype]:
        end, end_values, end_gradients = at(length)
        # Both have a term for each coordinate, shape (k, n), since their sums may cancel.
        predicted = (start_gradients + end_gradients) / 2 * (end - start)
        curvature = (end_gradients - start_gradients) * (end - start)
        allowed = torch.maximum(curvature.sum(1).abs(), curvature.norm(dim=1)) + floor * length
        allowed += _DISAGREEMENT * predicted.norm(dim=1)
        allowed += _ROUNDING_ULPS * torch.finfo(dtype).eps * (start_values.abs() + terms)
        lost = (end_values - start_values - predicted.sum(1)) / length
        wrong &= lost.abs() * length > allowed
        if earlier is not None:
            wrong &= (lost - earlier).abs() < _STEADY * lost.abs()
        if not wrong.any():
            break
        earlier = lost
    return wrong


def loses_gradient_in_y(maximizer: Maximizer, x: Tensor) -> bool:
    """Whether f's gradient in y disagrees with its values, along a few random lines in the set."""
    chart = maximizer.chart
    if chart.finite or maximizer.costly:
        return False
    generator = seeded_generator()
    u = chart.sample(_POOL, generator)[-min(_POINTS, maximizer.function.max_batch) :]
    face = chart.face(u, torch.zeros_like(u))
    direction = chart.place.put(2 * uniform(generator, u.numel()) - 1).reshape(u.shape)
    direction = face.restrict(direction[:, None])[:, 0]

    def at(length: float) -> Sample:
        moved = face.retract(u + length * direction) if length else u
        moved = moved.where(moved.isfinite().all(1, keepdim=True), u)
        return moved, *maximizer.function.value_and_gradient(x, moved)

    return bool(gradients_disagree(at, chart.place.dtype).any())


def lost_gradient(name: str, argument: str) -> str:
    return (
        f"The gradient of {name} in {argument} disagrees with differences of its values. Part of "
        "it may be detached by item(), detach(), float(), math, numpy() or torch.tensor(...): "
        "use torch operations throughout, and torch.stack to join entries. If it integrates an "
        "ODE, the tolerances may be too loose."
    )
