"""Compares a program with the function that it was traced from, as torch computes that.

A proof rests on the trace and on every rule. So wherever the function is evaluated, its values must
lie in the enclosures that the proof uses: in the interval, and within the error of the polynomial.

The enclosures hold in real arithmetic, and torch rounds. A value may lie outside by a fixed share
of its size, plus what the rounding of each operation can explain, which `Program.as_rounded` tells.
For any other, the function is traced again at that point, and the first operation whose result lies
outside is named. Where rounding itself has no bound, as beside a pole, a large difference shows no
fault, but the proof can no longer claim an upper bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from .program import NoEnclosure, Program
from .taylor import TaylorModel, range_at
from .tracing import trace_steps

_TOLERANCE_EXPONENT = 0.6  # eps to this power, of a value's size, covers a kernel's own formula
_EDGE_EXPONENT = 0.25  # likewise at the edge of a domain, where a root magnifies the rounding
_MOST_WAITING = 4096  # points that wait to be enclosed together

_UNSEEN = (
    "it reads y where torch cannot follow, as in another thread or in compiled code. Write that "
    "part, or the set's ineq, with torch's own functions"
)
_NOT_POINTWISE = (
    "its value at one y depends on the rest of the batch, or changes between calls. Put a model in "
    "eval mode, and reduce over the last dimension only"
)


class Sample(NamedTuple):
    """A point in each of some boxes, and the function's values there."""

    lower: Tensor  # (m, boxes)
    upper: Tensor  # (m, boxes)
    points: Tensor  # (m, boxes)
    values: Tensor  # (outputs, boxes)

    def only(self, index: Tensor | slice) -> "Sample":
        return Sample(*(x[:, index] for x in self))


class Audit:
    """The comparisons of one program. Each raises NoEnclosure at a disagreement.

    Args:
        function: what `program` was traced from.
        check: as for `trace`.
        size: of the function's typical values, (outputs, 1). By default that of the first sample.

    Attributes:
        in_doubt: whether a value lay far outside, at a point where rounding has no bound.
    """

    def __init__(
        self,
        program: Program,
        function: Callable[[Tensor], Tensor],
        check: Callable[[], None],
        size: Tensor | None = None,
    ) -> None:
        self._program = program
        self._function = function
        self._check = check
        self._size = size
        self.in_doubt = False
        self._waiting: list[Sample] = []

    def compare(self, sample: Sample, enclosure: TaylorModel | None = None) -> None:
        """`enclosure` is the program's result on the sample's boxes, if that is at hand."""
        if not sample.values.numel():
            return
        if self._size is None:
            self._size = typical_size(sample.values)
        if enclosure is None:
            enclosure = self._program.enclose(sample.lower, sample.upper)[0]
        wrong, doubtful = _disagreements(self._program, sample, enclosure, self._size)
        self.in_doubt |= bool(doubtful.any())
        if wrong.any():
            self._refuse(sample.only(wrong.any(0).nonzero()[0]))

    def compare_later(self, points: Tensor, values: Tensor) -> None:
        """For points that lie in no box at hand. `finish` must follow."""
        if values.numel():
            self._waiting.append(Sample(points, points, points, values))
        if sum(sample.values.shape[1] for sample in self._waiting) >= _MOST_WAITING:
            self.finish()

    def finish(self) -> None:
        if not self._waiting:
            return
        sample = Sample(*(torch.cat(parts, 1) for parts in zip(*self._waiting, strict=True)))
        self._waiting = []
        count = self._program.most_boxes(0)
        for start in range(0, sample.values.shape[1], count):
            part = sample.only(slice(start, start + count))
            self.compare(part, self._program.enclose(part.lower, part.upper, monomials=0)[0])

    def _refuse(self, sample: Sample) -> NoReturn:
        """Find out why the function disagrees at the sample's one point."""
        v = sample.points[:, 0]
        program, steps = trace_steps(self._function, v, self._check)
        if steps:
            values = torch.cat([step.values for step in steps])[:, None]
            sizes = torch.cat([_largest(step.values).expand_as(step.values) for step in steps])
            monomials = min(program.monomials, self._program.monomials)
            enclosure = program.enclose(sample.lower, sample.upper, monomials)[0]
            wrong, _ = _disagreements(
                program, sample._replace(values=values), enclosure, sizes[:, None]
            )
            by_step = wrong[:, 0].split([len(step.values) for step in steps])
            for step, entries in zip(steps, by_step, strict=True):
                if entries.any():
                    raise NoEnclosure(_outside(step.operation, float(step.values[entries][0])))
        with torch.enable_grad():
            alone = self._function(v.clone()).detach().double()
        tolerance = _tolerance(self._program)
        is_same = alone.isclose(sample.values[:, 0], tolerance, 0, equal_nan=True).all()
        raise NoEnclosure(_UNSEEN if is_same else _NOT_POINTWISE)


def typical_size(values: Tensor) -> Tensor:
    """Of each row of values, as a column."""
    return values.nan_to_num(0, 0, 0).abs().median(1, keepdim=True).values


def _outside(operation: str, value: float) -> str:
    return (
        f"torch's {operation} gives {value:.6g}, which lies outside its enclosure. If that is "
        "gross rounding, compute it in float64. Otherwise torchmmx's rule for it is wrong: report "
        "that, and write that part with other operations"
    )


def _largest(values: Tensor) -> Tensor:
    return torch.cat([values.nan_to_num(0, 0, 0).abs(), values.new_zeros(1)]).max()


def _tolerance(program: Program) -> float:
    return torch.finfo(program.precision).eps ** _TOLERANCE_EXPONENT


def _disagreements(
    program: Program, sample: Sample, u: TaylorModel, size: Tensor
) -> tuple[Tensor, Tensor]:
    """Which values lie too far outside the enclosure u, as two masks of shape (outputs, boxes).

    The first has those that rounding cannot explain. The second has those where rounding has no
    bound, since it may overflow, reach a pole or leave a domain.
    """
    values = sample.values
    lower, upper = range_at(u, sample.lower, sample.upper, sample.points)
    distance = torch.maximum(lower - values, values - upper).nan_to_num(math.inf, math.inf)
    is_inside = lower.isnan() | ((lower <= values) & (values <= upper))
    scale = size + values.nan_to_num(0, 0, 0).abs()
    excess = (distance - _tolerance(program) * scale).where(~is_inside, 0)
    width = torch.zeros_like(excess)
    if (suspects := (excess > 0).any(0)).any():
        # Both the real value and the rounded one lie in this range.
        rounded = program.as_rounded(sample.points[:, suspects])
        width[:, suspects] = (rounded.upper - rounded.lower).where(
            rounded.upper != rounded.lower, 0
        )
    limits = torch.finfo(program.precision)
    at_edge = limits.eps**_EDGE_EXPONENT * scale + limits.tiny**0.5  # as 1 / inf gives zero
    return excess > width, ~width.isfinite() & (excess > at_edge)
