"""`certify`: bounds on max f(x, ·) over Y, of which the lower is attained and the upper proved.

Y is covered by isolated points and by pieces, which are boxes with cuts. f is enclosed at each
point, and each piece has its own branch and bound. They share the lower bound, which is the lower
end of f's enclosure at the worst point so far.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmmx._monitor import Stop
from torchmmx._numerics import seeded_generator
from torchmmx._sets import Piece, Place, UncertaintySet, chart_of, pieces_of
from torchmmx._solver import Certificate, VariableLayout, worst_case

from .branching import Branching
from .program import NoEnclosure, Program
from .taylor import TaylorModel, coordinates
from .tracing import trace

_POINTS = 256  # of a finite set, enclosed at a time
_PROBES = 8  # in the batch on which f is compared with its enclosure
_RETRACED_PIECES = 8  # that are traced at further points too; a product's many pieces are alike
_RETRACE_STRIDES = (0.618034, 0.414214)  # of those points along the sides, to avoid any symmetry
_MISMATCH_EXPONENT = 0.4  # f may differ from its enclosure by its size times eps to this power
_FLOAT32_ROUNDING = 2.0**29  # float32's eps over float64's, for parts of f in single precision
_LEAST_IMPROVEMENT = 0.01  # of the gap; a point that gains less is not worth tracing f for
_BATCHES_BEFORE_SEARCH = 40  # then a proof is slow enough for a search of Y to be worth its time
_SHARE_OF_GAP = 0.99  # aimed at, so that the rounding of the comparison cannot undo it


@dataclass(frozen=True)
class ProofGoal:
    """A proof ends once upper - lower <= tol * max(unit, |lower|), or upper <= floor."""

    tol: float
    unit: float = 1.0
    floor: float = -math.inf

    def gap(self, lower: float) -> float:
        """The largest upper - lower that meets the goal."""
        return self.tol * max(self.unit, abs(lower)) if math.isfinite(lower) else 0.0

    def threshold(self, lower: float) -> float:
        """The bound up to which a box needs no more work."""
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
    stop = Stop(max_time)
    if not callable(f):
        raise TypeError("f must be a function or nn.Module that is called as f(x, y).")
    layout = VariableLayout(x, "x")
    with torch.inference_mode(False), torch.no_grad(), layout.protected():
        proof = Proof("f", lambda points: f(x, points), y, layout.place, ProofGoal(float(tol)))
        for batch, _ in enumerate(proof.batches()):
            if stop.reason():
                break
            if batch == _BATCHES_BEFORE_SEARCH:
                with suppress(ValueError):  # f is not finite somewhere, as the proof will show
                    proof.offer(worst_case(f, x, y).maximizers)
        return proof.certificate()


class Proof:
    """Bounds on the largest f(y) over a set, which close as `batches` is iterated.

    f maps a batch of points to their values, and messages call it `name`. Raises ValueError, here
    or in a later batch, if f cannot be enclosed.

    Attributes:
        lower: a value that f reaches or exceeds at `worst`.
        worst: a point of the set, as a batch of one.
    """

    def __init__(
        self,
        name: str,
        f: Callable[[Tensor], Tensor],
        y: UncertaintySet,
        place: Place,
        goal: ProofGoal,
    ) -> None:
        if place.working != torch.float64:
            raise ValueError("a proof needs float64, which MPS lacks. Move x to the CPU or CUDA.")
        self._name = name
        self._f = f
        self._set = y
        self._place = place
        self.goal = goal
        self._chart = chart_of(y, place)
        self._branchings: list[Branching] = []
        self._upper_at_points = -math.inf  # over the points at which f has been enclosed
        self._covered = False  # whether every part of Y has a bound
        probes = self._chart.embed(self._chart.sample(_PROBES, seeded_generator()))
        self.lower = -math.inf
        self.worst = probes[:1]
        self._check_against_f(probes)

    @property
    def upper(self) -> float:
        if not self._covered:
            return math.inf
        on_pieces = (branching.upper for branching in self._branchings)
        return max(self.lower, self._upper_at_points, *on_pieces)

    def certificate(self) -> Certificate:
        # `tight` is relative to max(1, |lower|), whatever the goal's own unit and floor.
        tight = self.upper - self.lower <= ProofGoal(self.goal.tol).gap(self.lower)
        return Certificate(self.lower, self.upper, self.worst, tight)

    def batches(self) -> Iterator[None]:
        """Work until the goal is met or cannot be, and yield after each batch."""
        for parts_done, _ in enumerate(self._cover()):
            if parts_done:
                yield
        self._covered = True
        while self._branchings and self._upper_at_points < math.inf:
            yield
            highest = max(self._branchings, key=lambda branching: branching.open_bound)
            if highest.open_bound <= self.goal.threshold(self.lower) or highest.hopeless:
                return
            highest.advance(self.lower, self.offer)

    def offer(self, y: Tensor) -> float:
        """Raise the lower bound by the worst of some points of Y. Returns the goal's threshold."""
        if y.is_floating_point():
            y = y.to(self._place.dtype)
        if len(y):
            values = self._values(y).double().nan_to_num(math.inf, math.inf, -math.inf)
            best = int(values.argmax())
            if values[best] > self.lower + _LEAST_IMPROVEMENT * self.goal.gap(self.lower):
                self._include(y[best, None])
        return self.goal.threshold(self.lower)

    def _cover(self) -> Iterator[None]:
        """Give every part of Y a first bound, and yield before each."""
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
                self._branchings[-1].advance(self.lower, self.offer)
            else:
                self._include(piece.embed(piece.lower[None]).to(self._place.dtype))

    def _include(self, y: Tensor) -> TaylorModel:
        """Enclose f at a batch of points of Y, and let that raise both bounds."""
        # The points are constants of this trace, so f may index by them. Its input is unused.
        program = self._traced(lambda _: self._call(y), y.new_zeros(1, dtype=torch.float64))
        enclosure = program()
        lower = enclosure.lower[:, 0].nan_to_num(-math.inf, -math.inf, -math.inf)
        upper = enclosure.upper.nan_to_num(math.inf, math.inf, math.inf)
        self._upper_at_points = max(self._upper_at_points, float(upper.max()))
        best = int(lower.argmax())
        if lower[best] > self.lower:
            self.lower, self.worst = float(lower[best]), y[best, None]
        return enclosure

    def _check_against_f(self, y: Tensor) -> None:
        """Refuse f unless its values on a batch match its enclosures at the first and last point.

        Each of the two is traced alone, as the pieces are. A mismatch means that f rounds grossly,
        or that a point's value depends on more than that point.
        """
        values = self._values(y).double()
        enclosures = {index: self._include(y[index, None]) for index in (0, -1)}
        size = values.nan_to_num(0, 0, 0).abs().max().clamp_min(1)
        tolerance = torch.finfo(self._place.dtype).eps ** _MISMATCH_EXPONENT * size
        for index, enclosure in enclosures.items():
            mismatch = (values[index] - enclosure.center).abs()
            if not (mismatch > tolerance + _FLOAT32_ROUNDING * enclosure.error).any():
                continue
            same_when_alone = (values[index] - self._values(y[index, None])).abs() <= tolerance
            if same_when_alone:
                raise self._refusal(
                    f"at y = {y[index].tolist()} it gives {float(values[index]):.6g}, but "
                    f"{float(enclosure.center):.6g} without rounding. Compute it in float64"
                )
            raise self._refusal(
                "its value at one y depends on the rest of the batch, or changes between calls. "
                "Put a model in eval mode, and reduce over the last dimension only"
            )

    def _program_of(self, piece: Piece) -> Program:
        """The program from the piece's coordinates v, (m,), to f and then the cuts."""

        def f_and_cuts(v: Tensor) -> Tensor:
            value = self._call(piece.embed(v[None]).to(self._place.dtype)).double()
            if piece.cuts is None:
                return value
            return torch.cat([value, piece.cuts(v[None])[0].double()])

        program = self._traced(f_and_cuts, piece.lower / 2 + piece.upper / 2)
        if len(self._branchings) < _RETRACED_PIECES:
            self._check_retraced(program, f_and_cuts, piece)
        return program

    def _check_retraced(
        self, program: Program, function: Callable[[Tensor], Tensor], piece: Piece
    ) -> None:
        """Refuse the function if its traces at other points of the piece contradict `program`.

        A dependence on y that the tracer cannot see is frozen into a trace as a constant, and that
        constant changes with the point of tracing.
        """
        counts = torch.arange(1, len(piece.lower) + 1, device=piece.lower.device).double()
        for stride in _RETRACE_STRIDES:
            v = piece.lower.lerp(piece.upper, (stride * counts).frac())
            point = coordinates(v[:, None], v[:, None])[0]
            original, retraced = program(point), self._traced(function, v)(point)
            disjoint = (original.lower > retraced.upper) | (retraced.lower > original.upper)
            if disjoint.any():
                raise self._refusal(
                    "it reads y where torch cannot follow, as in another thread or in compiled "
                    "code. Write that part, or the set's ineq, with torch's own functions"
                )

    def _traced(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Program:
        try:
            return trace(function, v)
        except NoEnclosure as reason:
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
