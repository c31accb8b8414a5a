"""`certify`: bounds on max f(x, ·) over Y, of which the lower is attained and the upper proved."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor

from torchmmx._sets import Piece, Place, UncertaintySet, chart_of, pieces_of
from torchmmx._solver import Certificate, Layout, worst_case

from .branching import Branching
from .program import Program, Unbounded
from .taylor import Model, coordinates
from .tracing import trace

_POINTS = 256  # of a finite set, enclosed at a time
_PROBES = 8  # at which the enclosure is compared with f itself
_RETRACED = 8  # pieces that are traced at further points too; a product's many are alike
_STRIDES = (0.618034, 0.414214)  # of those points along the sides, to avoid any symmetry
_MISMATCH = 0.4  # a power of the dtype's eps: f's own rounding may differ from the enclosure so
_IN_FLOAT32 = 2.0**29  # times the enclosure's own rounding, for parts of f in single precision
_WORTH_CHECKING = 0.01  # of the gap, by which a point must beat the worst case to replace it
_BATCHES_BEFORE_SEARCH = 40  # then a proof is slow enough for a search of Y to be worth its time
_SHARE_OF_GAP = 0.99  # aimed at, so that the rounding of the comparison cannot undo it


@dataclass(frozen=True)
class Goal:
    """A proof ends once upper - lower <= tol * max(unit, |lower|), or upper <= floor."""

    tol: float
    unit: float = 1.0
    floor: float = -math.inf

    def gap(self, lower: float) -> float:
        return self.tol * max(self.unit, abs(lower)) if math.isfinite(lower) else 0.0

    def enough(self, lower: float) -> float:
        return max(self.floor, lower + _SHARE_OF_GAP * self.gap(lower))


def certify(
    f: Callable[[Any, Tensor], Tensor],
    x: Any,
    y: UncertaintySet,
    tol: float = 1e-6,
    max_time: float | None = 60,
) -> Certificate:
    """Prove a bound on the largest f(x, y) over the set `y`, by branch and bound.

    Args:
        f, x, y: as for `worst_case`. An operation of f without an enclosure raises ValueError.
        tol: the gap between the bounds to aim at, relative to max(1, |lower|).
        max_time: seconds, after which the bounds so far are returned with `tight` False.

    Returns:
        `lower` <= max f(x, ·) <= `upper`. The first is attained at `maximizers`, and the second is
        proved. It is infinite if f may be undefined somewhere in Y.
    """
    if isinstance(tol, bool) or not (isinstance(tol, Real) and 0 < tol < math.inf):
        raise ValueError(f"tol must be a positive number, such as 1e-6, not {tol!r}.")
    if max_time is not None and not (isinstance(max_time, Real) and max_time >= 0):
        raise ValueError(f"max_time must be seconds, at least 0, or None; not {max_time!r}.")
    if not callable(f):
        raise TypeError("f must be a function or nn.Module that is called as f(x, y).")
    deadline, layout = (
        time.monotonic() + (math.inf if max_time is None else max_time),
        Layout(x, "x"),
    )
    with torch.inference_mode(False), torch.no_grad(), layout.protected():
        proof = Proof("f", lambda points: f(x, points), y, layout.place, Goal(float(tol)))
        for batch, _ in enumerate(proof.batches()):
            if time.monotonic() >= deadline:
                break
            if batch == _BATCHES_BEFORE_SEARCH:
                with suppress(ValueError):  # f is not finite somewhere, as the proof will show
                    proof.attain(worst_case(f, x, y).maximizers)
        return proof.certificate()


class Proof:
    """For f(y) on a set. Raises ValueError if f cannot be enclosed."""

    def __init__(
        self, name: str, f: Callable[[Tensor], Tensor], y: UncertaintySet, place: Place, goal: Goal
    ) -> None:
        if place.working != torch.float64:
            raise ValueError("a proof needs float64, which MPS lacks. Move x to the CPU or CUDA.")
        self._name, self._f, self._set, self._place, self.goal = name, f, y, place, goal
        self._chart = chart_of(y, place)
        self._branchings: list[Branching] = []
        self._at_points, self._covered = -math.inf, False  # the bound on Y's isolated points
        probes = self._chart.embed(self._chart.sample(_PROBES, Generator("cpu").manual_seed(0)))
        self.lower, self.worst = -math.inf, probes[:1]
        self._check_against_f(probes)

    @property
    def upper(self) -> float:
        bounds = [self.lower, self._at_points, *(branching.upper for branching in self._branchings)]
        return max(bounds) if self._covered else math.inf

    def certificate(self) -> Certificate:
        gap = Goal(self.goal.tol).gap(self.lower)
        return Certificate(self.lower, self.upper, self.worst, self.upper - self.lower <= gap)

    def batches(self) -> Iterator[None]:
        """Work until the goal is met or cannot be, and yield after each batch."""
        for started, _ in enumerate(self._cover()):
            if started:
                yield
        self._covered = True
        while self._branchings and self._at_points < math.inf:
            yield
            highest = max(self._branchings, key=lambda branching: branching.open_bound)
            if highest.open_bound <= self.goal.enough(self.lower) or highest.hopeless:
                return
            highest.advance(self.lower, self.attain)

    def attain(self, y: Tensor) -> float:
        """Take the worst of some points of Y as the lower bound. Returns the goal's new level."""
        y = y.to(self._place.dtype) if y.is_floating_point() else y
        if len(y):
            values = self._values(y).double().nan_to_num(math.inf, math.inf, -math.inf)
            top = int(values.argmax())
            if values[top] > self.lower + _WORTH_CHECKING * self.goal.gap(self.lower):
                self._include(y[top, None])
        return self.goal.enough(self.lower)

    def _cover(self) -> Iterator[None]:
        """A first bound on every part of Y. Yields before each."""
        chart = self._chart
        if chart.finite:
            for start in range(0, chart.choices, _POINTS):
                yield
                stop = min(start + _POINTS, chart.choices)
                members = torch.arange(start, stop, device=self._place.device)
                self._include(chart.embed(chart.member(members)))
            return
        for piece in pieces_of(self._set, self._place):
            yield
            if len(piece.lower):
                self._branchings.append(Branching(piece, self._program_of(piece)))
                self._branchings[-1].advance(self.lower, self.attain)
            else:
                self._include(piece.embed(piece.lower[None]).to(self._place.dtype))

    def _include(self, y: Tensor) -> Model:
        """Enclose f at points of Y, and let that raise both bounds."""
        at = self._traced(lambda _: self._call(y), y.new_zeros(1, dtype=torch.float64))()
        lower = at.lower[:, 0].nan_to_num(-math.inf, -math.inf, -math.inf)
        upper = at.upper.nan_to_num(math.inf, math.inf, math.inf)
        self._at_points = max(self._at_points, float(upper.max()))
        if lower[top := int(lower.argmax())] > self.lower:
            self.lower, self.worst = float(lower[top]), y[top, None]
        return at

    def _check_against_f(self, y: Tensor) -> None:
        """Pieces are traced one point at a time, which must give what a batch does."""
        values = self._values(y).double()
        alone = [self._include(y[index, None]) for index in (0, -1)]
        size = values.nan_to_num(0, 0, 0).abs().max().clamp_min(1)
        slack = torch.finfo(self._place.dtype).eps ** _MISMATCH * size
        for at, index in zip(alone, (0, -1), strict=True):
            if not ((values[index] - at.center).abs() > slack + _IN_FLOAT32 * at.error).any():
                continue
            if (values[index] - self._values(y[index, None])).abs() <= slack:
                raise self._refusal(
                    f"at y = {y[index].tolist()} it gives {float(values[index]):.6g}, but "
                    f"{float(at.center):.6g} without rounding. Compute it in float64"
                )
            raise self._refusal(
                "its value at one y depends on the rest of the batch, or changes between calls. "
                "Put a model in eval mode, and reduce over the last dimension only"
            )

    def _program_of(self, piece: Piece) -> Program:
        def results(v: Tensor) -> Tensor:
            value = self._call(piece.embed(v[None]).to(self._place.dtype)).double()
            return (
                value if piece.cuts is None else torch.cat([value, piece.cuts(v[None])[0].double()])
            )

        program = self._traced(results, piece.lower / 2 + piece.upper / 2)
        # What the trace misses is a constant in it, so a trace at another point disagrees.
        counts = torch.arange(1, len(piece.lower) + 1, device=piece.lower.device).double()
        for stride in _STRIDES if len(self._branchings) < _RETRACED else ():
            v = piece.lower.lerp(piece.upper, (stride * counts).frac())
            point = coordinates(v[:, None], v[:, None])[0]
            a, b = program(point), self._traced(results, v)(point)
            if ((a.lower > b.upper) | (b.lower > a.upper)).any():
                raise self._refusal(
                    "it reads y where torch cannot follow, as in another thread or in compiled "
                    "code. Write that part, or the set's ineq, with torch's own functions"
                )
        return program

    def _traced(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Program:
        try:
            return trace(function, v)
        except Unbounded as reason:
            raise self._refusal(str(reason)) from None

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"{self._name} cannot be certified: {reason}.")

    def _values(self, y: Tensor) -> Tensor:
        with torch.enable_grad():  # f may differentiate inside
            return self._call(y).detach()

    def _call(self, y: Tensor) -> Tensor:
        values = self._f(y.clone())
        if not isinstance(values, Tensor) or values.shape != (len(y),) or values.is_complex():
            raise ValueError(
                f"{self._name} must return one real value for each of the {len(y)} points y, as a "
                f"tensor of shape ({len(y)},). Reduce over the last dimension only."
            )
        return values
