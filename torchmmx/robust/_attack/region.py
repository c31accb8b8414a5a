"""The set within which each example may be perturbed: a ball around it, cut by ``clip``."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchmmx._arguments import as_sides, check_nonnegative
from torchmmx._sets import onto_ball

from .._models import widened

Radius = float | Tensor
Limit = float | Tensor | None
Clip = tuple[Limit, Limit] | None

_ORDERS = {"linf": math.inf, "l2": 2.0}


def check_ball(eps: Radius, norm: str) -> None:
    """Refuse a radius or a norm that describes no ball."""
    if not isinstance(eps, Tensor | Real):
        raise TypeError(f"eps must be one number or a tensor, not {type(eps).__name__}")
    if not isinstance(eps, Tensor):
        check_nonnegative(eps, "eps")
    elif not (eps.isfinite() & (eps >= 0)).all():
        raise ValueError(f"eps must be finite and at least 0, not {eps}")
    if not isinstance(norm, str) or norm.lower() not in _ORDERS:
        raise ValueError(f'norm must be "linf" or "l2", not {norm!r}')


class Region:
    """One feasible set per example.

    A point is an *offset*: a (B, m) tensor whose rows lie in the unit ball. It stands for the
    inputs ``center + eps * offset``. Offsets are at least float32, whatever the inputs are.
    Where ``eps`` differs by component, the ball is a box or an ellipsoid.
    """

    def __init__(
        self, center: Tensor, lower: Tensor, upper: Tensor, eps: Tensor, order: float
    ) -> None:
        """All tensors have the shape of the inputs. ``order`` is that of the norm: 2 or inf."""
        self.center = center
        self._lower, self._upper = lower, upper
        self._eps = eps
        self._order = order
        # The limits of `clip` as offsets, (B, m). A component whose eps is 0 cannot move.
        self._min_offset = _rows(((lower - center) / eps).where(eps > 0, 0))
        self._max_offset = _rows(((upper - center) / eps).where(eps > 0, 0))

    @property
    def is_cube(self) -> bool:
        """Whether the norm is Linf."""
        return self._order == math.inf

    @classmethod
    def around(cls, inputs: Tensor, eps: Radius, norm: str, clip: Clip) -> "Region":
        """Check the caller's arguments and build the region they describe."""
        check_ball(eps, norm)
        _check_inputs(inputs)
        center = widened(inputs.detach())
        lower, upper = _limits(clip, inputs)
        if not (center.isfinite() & (center >= lower) & (center <= upper)).all():
            raise ValueError(_why_outside(center, lower, upper))
        radii = _broadcast("eps", eps if isinstance(eps, Tensor) else float(eps), center)
        return cls(center, lower.to(center), upper.to(center), radii, _ORDERS[norm.lower()])

    def __getitem__(self, examples: Tensor) -> "Region":
        center, lower, upper = self.center[examples], self._lower[examples], self._upper[examples]
        return Region(center, lower, upper, self._eps[examples], self._order)

    def inputs(self, offset: Tensor) -> Tensor:
        """The perturbed inputs that ``offset`` stands for."""
        moved = self.center.addcmul(offset.reshape(self.center.shape), self._eps)
        return moved.clamp_(self._lower, self._upper)

    def offset(self, inputs: Tensor) -> Tensor:
        """The offset that stands for ``inputs``."""
        return self.project(_rows(((inputs - self.center) / self._eps).where(self._eps > 0, 0)))

    def rounds_away(self, dtype: torch.dtype) -> bool:
        """Whether ``dtype`` loses most components of a perturbation that is spread evenly."""
        step = self._eps if self.is_cube else self._eps / math.sqrt(self._min_offset.shape[1])
        size = self.center.abs()
        lost = ((size + step).to(dtype) == size) & (step > 0)
        return bool(2 * lost.sum() > (step > 0).sum())

    def project(self, offset: Tensor) -> Tensor:
        """A feasible offset near ``offset``: projected onto the ball, and then clipped.

        Clipping moves components towards 0, so the result is still in the ball.
        """
        return onto_ball(offset, self._order).clamp(self._min_offset, self._max_offset)

    def origin(self) -> Tensor:
        """The offset that moves nothing."""
        return torch.zeros_like(self._min_offset)

    def random(self, generator: torch.Generator) -> Tensor:
        """A random offset: uniform in the cube for Linf, on the sphere for L2."""
        if self.is_cube:
            return self.project(self.origin().uniform_(-1, 1, generator=generator))
        return self.to_boundary(self.origin().normal_(generator=generator))

    def random_on_boundary(self, generator: torch.Generator) -> Tensor:
        """A random offset on the boundary, with a random bias shared by its components.

        Noise of mean zero averages out in the first layer, and seldom switches a ReLU.
        """
        origin = self.origin()
        noise = torch.empty_like(origin).uniform_(-1, 1, generator=generator)
        bias = torch.empty_like(origin[:, :1]).uniform_(-1, 1, generator=generator)
        return self.project(self.steepest(noise + bias, origin))

    def to_boundary(self, direction: Tensor) -> Tensor:
        """The offset where each row's direction leaves the ball, then clipped."""
        return self.project(_unit(direction, self._order))

    def steepest(self, gradient: Tensor, offset: Tensor) -> Tensor:
        """The direction of steepest ascent from ``offset``: (B, m), with rows of unit norm or 0.

        ``gradient`` is in the inputs. The direction is its sign for Linf. For L2 it is the
        gradient in the offset, normalised.
        """
        gradient = _rows(gradient).nan_to_num(0.0)
        if self.is_cube:
            return gradient.sign()
        # A component pressed against `clip` would use up length and gain nothing.
        blocked = torch.where(gradient > 0, offset >= self._max_offset, offset <= self._min_offset)
        # By the chain rule, up to a factor for each row.
        stretch = _unit(_rows(self._eps), math.inf)
        return _unit(stretch * gradient.masked_fill(blocked, 0), self._order)


def _rows(batch: Tensor) -> Tensor:
    return batch.reshape(len(batch), -1)


def _unit(rows: Tensor, order: float) -> Tensor:
    """Rows scaled to length 1, without overflow or underflow. Zero rows stay zero."""
    rows = rows / rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return rows / torch.linalg.vector_norm(rows, order, dim=1, keepdim=True).clamp_min(1)


def _check_inputs(inputs: Tensor) -> None:
    if not isinstance(inputs, Tensor):
        raise TypeError(f"inputs must be a tensor, not {type(inputs).__name__}")
    if not inputs.is_floating_point():
        raise TypeError(
            f"inputs must be floating point, not {inputs.dtype}; "
            "convert images to floats, and perturb embeddings rather than token ids"
        )
    if inputs.ndim == 0 or inputs.numel() == 0:
        raise ValueError(
            f"inputs of shape {tuple(inputs.shape)} are empty or have no batch dimension; "
            "pass at least one example, with examples along the first dimension"
        )


def _limits(clip: Clip, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """``clip`` as two views shaped like the inputs, and rounded as the inputs were."""
    lower, upper = (_broadcast("a limit of clip", side, inputs) for side in as_sides(clip, "clip"))
    return lower, upper


def _broadcast(name: str, value: float | Tensor, inputs: Tensor) -> Tensor:
    tensor = torch.as_tensor(value, dtype=inputs.dtype, device=inputs.device).detach()
    try:
        return tensor.expand_as(inputs)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to inputs of shape "
            f"{tuple(inputs.shape)}; one value per channel of an image has shape (channels, 1, 1)"
        ) from None


def _why_outside(center: Tensor, lower: Tensor, upper: Tensor) -> str:
    if not center.isfinite().all():
        return "inputs contain NaN or infinity; remove or impute those values"
    if not (lower <= upper).all():
        return "clip must be (lower, upper) with lower <= upper"
    return (
        f"inputs range from {center.min():.6g} to {center.max():.6g}, partly outside clip; "
        "pass the range that your data really has, or clip=None"
    )
