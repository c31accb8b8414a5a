"""The region that is an Linf, L2 or L1 ball around each example, cut by limits on the inputs."""

import math

import torch
from torch import Tensor

from torchmmx._sets import onto_ball

from .region import ClippedInputs, Region

_BISECTIONS = 12  # of the threshold of an L1 projection, which leaves few kinks in its bracket


class BallRegion(Region):
    """Offsets lie in the unit ball, and stand for the inputs ``center + eps * offset``.

    They are at least float32, whatever the inputs are. Where ``eps`` differs by component, the
    ball is stretched along the axes.
    """

    contains_center = True

    def __init__(self, clean: ClippedInputs, eps: Tensor, order: float) -> None:
        """``eps`` has the shape of the inputs. ``order`` is that of the norm: 1, 2 or inf."""
        super().__init__(clean)
        self._eps = eps
        self._order = order
        # The limits as offsets, (B, m). A component whose eps is 0 cannot move.
        self._min_offset = _rows(((clean.lower - clean.center) / eps).where(eps > 0, 0))
        self._max_offset = _rows(((clean.upper - clean.center) / eps).where(eps > 0, 0))

    @property
    def is_cube(self) -> bool:
        """Whether the norm is Linf."""
        return self._order == math.inf

    def __getitem__(self, examples: Tensor) -> "BallRegion":
        return BallRegion(self._clean.select(examples), self._eps[examples], self._order)

    def inputs(self, offset: Tensor) -> Tensor:
        moved = self.center.addcmul(offset.reshape(self.center.shape), self._eps)
        return moved.clamp_(self._clean.lower, self._clean.upper)

    def differentiable_inputs(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.inputs(offset).requires_grad_()
        return inputs, inputs

    def training_inputs(self, offset: Tensor, given: Tensor) -> Tensor:
        worst = self.inputs(offset)
        # This adds 0, and passes the gradient on to what made the inputs, such as an embedding.
        return worst + (given - given.detach()) if given.requires_grad else worst

    def rounds_away(self, dtype: torch.dtype) -> bool:
        """This judges by a perturbation that is spread evenly, or for L1 by one that is not."""
        step = self._eps / math.sqrt(self._min_offset.shape[1]) if self._order == 2 else self._eps
        size = self.center.abs()
        lost = ((size + step).to(dtype) == size) & (step > 0)
        return bool(2 * lost.sum() > (step > 0).sum())

    def project(self, offset: Tensor) -> Tensor:
        """A feasible offset near ``offset``.

        For Linf and L2 it is projected onto the ball and then clipped. Clipping moves components
        towards 0, so the result is still in the ball. For L1 that would waste most of the radius
        (Croce and Hein, 2021), so the projection is exact.
        """
        if self._order == 1:
            room = torch.where(offset > 0, self._max_offset, -self._min_offset)
            return offset.sign() * _onto_capped_simplex(offset.abs(), room)
        return onto_ball(offset, self._order).clamp(self._min_offset, self._max_offset)

    def origin(self) -> Tensor:
        """The offset that moves nothing."""
        return torch.zeros_like(self._min_offset)

    def random(self, generator: torch.Generator) -> Tensor:
        """A random offset: uniform in the cube for Linf, on the sphere for L2, sparse for L1."""
        if self.is_cube:
            return self.project(self.origin().uniform_(-1, 1, generator=generator))
        noise = self.origin().normal_(generator=generator)
        return self.project(noise) if self._order == 1 else self.to_boundary(noise)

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
        """The direction of ascent from ``offset``: (B, m), with rows of unit norm or 0.

        ``gradient`` is in the inputs. The direction is its sign for Linf. Otherwise it is the
        gradient in the offset, at a Euclidean length of 1. For L1 the projection makes it sparse.
        """
        gradient = _rows(gradient).nan_to_num(0.0)
        if self.is_cube:
            return gradient.sign()
        # A component pressed against its limit would use up length and gain nothing. For L1 it
        # must press on, or the projection would hand its part of the radius to weaker ones.
        limit = torch.where(gradient > 0, self._max_offset, self._min_offset)
        blocked = torch.where(gradient > 0, offset >= limit, offset <= limit)
        if self._order == 1:
            blocked &= limit == 0
        # By the chain rule, up to a factor for each row.
        stretch = _unit(_rows(self._eps), math.inf)
        return _unit(stretch * gradient.masked_fill(blocked, 0), 2.0)


def _rows(batch: Tensor) -> Tensor:
    return batch.reshape(len(batch), -1)


def _unit(rows: Tensor, order: float) -> Tensor:
    """Rows scaled to length 1, without overflow or underflow. Zero rows stay zero."""
    rows = rows / rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return rows / torch.linalg.vector_norm(rows, order, dim=1, keepdim=True).clamp_min(1)


def _onto_capped_simplex(rows: Tensor, caps: Tensor) -> Tensor:
    """The nearest points to ``rows`` >= 0 whose entries lie in [0, caps] and add to at most 1.

    Each is clamp(row - t, 0, cap) for the least t >= 0 that keeps the sum within 1. The sum is
    piecewise linear in t. So t is bracketed by bisection, and then solved for on that piece.
    """

    def total(threshold: Tensor) -> Tensor:
        return (rows - threshold).clamp_(zero, caps).sum(1, keepdim=True)

    zero = torch.zeros_like(rows[:, :1])
    low, high = zero, rows.amax(1, keepdim=True)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        exceeds = total(middle) > 1
        low, high = middle.where(exceeds, low), high.where(exceeds, middle)
    # The points at both ends obey the caps, and so does the mixture of them whose sum is 1.
    above, below = ((rows - end).clamp_(zero, caps) for end in (low, high))
    above_sum, below_sum = above.sum(1, keepdim=True), below.sum(1, keepdim=True)
    share = ((1 - below_sum) / (above_sum - below_sum)).where(above_sum > 1, 1)
    return below.lerp(above, share)
