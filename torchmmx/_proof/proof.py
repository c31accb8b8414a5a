"""`certify`: bounds on max f(x, ·) over Y, of which the lower is attained and the upper proved.

Y is covered by isolated points and by pieces, which are boxes with cuts. f is enclosed at each
point, and each piece has its own branch and bound. They share the lower bound, which is the lower
end of f's enclosure at the worst point so far.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import one_value_each
from torchmmx._monitor import Halt, Stop
from torchmmx._numerics import seeded_generator
from torchmmx._sets import Piece, Place, UncertaintySet, chart_of, pieces_of
from torchmmx._solver import Certificate, VariableLayout, worst_case

from .audit import Audit, Sample, typical_size
from .branching import Branching
from .program import NoEnclosure, TooLarge
from .tape import MOST_ENTRIES
from .taylor import undefined
from .tracing import trace

_POINTS = 256  # of a finite set, enclosed at a time if they fit in memory
_PROBES = 8  # in the batch that gives the first lower bound
_MOST_PIECES = 100_000  # each takes a trace of its own, of a hundredth of a second or more
_MOST_NUMBERS = 2**25  # that the open boxes may take: 256 MiB
_GRACE = 1.0  # seconds past its limit in which a batch may still end, before it is abandoned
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
        goal = ProofGoal(float(tol))
        proof = Proof("f", lambda points: f(x, points), y, layout.place, goal, [stop])

        def timed(x: Any, points: Tensor) -> Tensor:
            stop.check()
            return f(x, points)

        for batch, _ in enumerate(proof.batches()):
            if batch == _BATCHES_BEFORE_SEARCH:
                found = None
                # A ValueError says that f is not finite somewhere, as the proof will show.
                with suppress(Halt, ValueError):
                    found = worst_case(timed, x, y, max_batch=proof.max_batch).maximizers
                if found is not None:
                    proof.offer(found)
        return proof.certificate()


class Proof:
    """Bounds on the largest f(y) over a set, which close as `batches` is iterated.

    f maps a batch of points to their values, and messages call it `name`. The work ends when one of
    the `stops` says so. Raises ValueError, here or in a later batch, if f cannot be enclosed.

    Attributes:
        lower: a value that f reaches or exceeds at `worst`.
        worst: a point of the set, as a batch of one.
        max_batch: how many points f can take at a time within the memory of a proof, once known.
    """

    def __init__(
        self,
        name: str,
        f: Callable[[Tensor], Tensor],
        y: UncertaintySet,
        place: Place,
        goal: ProofGoal,
        stops: Sequence[Stop],
    ) -> None:
        if place.working != torch.float64:
            raise ValueError("a proof needs float64, which MPS lacks. Move x to the CPU or CUDA.")
        self._name = name
        self._f = f
        self._set = y
        self._place = place
        self.goal = goal
        self._stops = stops
        self._chart = chart_of(y, place)
        if not self._chart.finite and self._chart.choices > _MOST_PIECES:
            raise ValueError(
                f"{name} cannot be certified: its set has {self._chart.choices:,} parts, one for "
                f"each choice of finite members, and the limit is {_MOST_PIECES:,}. Replace a "
                "large finite factor by a Box around it, or certify a share of it at a time."
            )
        self._branchings: list[Branching] = []  # of the pieces that still have open boxes
        self._settled = -math.inf  # the upper bound on all other pieces and points so far
        self._covered = False  # whether every part of Y has a bound
        self._probes = self._chart.embed(self._chart.sample(_PROBES, seeded_generator()))
        self._size: Tensor | None = None  # typical of f, for the audits of single points
        self.lower = -math.inf
        self.worst = self._probes[:1]
        self.max_batch: int | None = None

    @property
    def upper(self) -> float:
        if not self._covered:
            return math.inf
        return max(self.lower, self._settled, *(each.upper for each in self._branchings))

    def certificate(self) -> Certificate:
        # `tight` is relative to max(1, |lower|), whatever the goal's own unit and floor.
        tight = self.upper - self.lower <= ProofGoal(self.goal.tol).gap(self.lower)
        return Certificate(self.lower, self.upper, self.worst, tight)

    def batches(self) -> Iterator[None]:
        """Work until the goal is met or cannot be, or the time is up. Yield after each batch."""
        with self._guarded():
            for _ in self._work():
                if any(stop.reason() for stop in self._stops):
                    break
                yield
            for branching in self._branchings:
                branching.audit.finish()

    def offer(self, y: Tensor) -> None:
        """Raise the lower bound by the worst of some points of Y."""
        with self._guarded():
            self._improve(y, self._values(y))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Turn a refusal into the user's error, and end work that overruns its time.

        The bounds hold at any moment, so work may be abandoned anywhere.
        """
        try:
            with suppress(Halt):
                yield
        except NoEnclosure as reason:
            raise ValueError(f"{self._name} cannot be certified: {reason}.") from None

    def _check_time(self) -> None:
        for stop in self._stops:
            stop.check(_GRACE)

    def _work(self) -> Iterator[None]:
        self._start()
        for parts_done, _ in enumerate(self._cover()):
            if parts_done:
                yield
            # The programs of many pieces do not fit in memory together, so some are closed first.
            while sum(each.program_size for each in self._branchings[1:]) > MOST_ENTRIES // 4:
                if not self._advance():
                    return
                yield
        self._covered = True
        while self._branchings:
            yield
            if not self._advance():
                return

    def _start(self) -> None:
        """Get a first lower bound, from a batch of probes."""
        values = self._values(self._probes)
        if self._chart.finite:  # Points traced alone show if a value depends on its batch.
            for index in (0, -1):
                self._include(self._probes[index, None], values[index, None])
        else:  # Each piece has an audit of its own.
            self._size = typical_size(values[None])
            self._improve(self._probes, values)

    def _advance(self) -> bool:
        """Do a round on the piece with the highest bound. Returns whether more could be of use."""
        highest = max(self._branchings, key=lambda branching: branching.open_bound)
        is_full = sum(branching.stored_numbers for branching in self._branchings) > _MOST_NUMBERS
        if is_full or highest.hopeless or self._settled == math.inf:
            return False
        if highest.open_bound > self.goal.threshold(self.lower):
            highest.advance(self.lower, self._improve)
        self._settle(highest)
        return True

    def _settle(self, branching: Branching) -> None:
        """Keep only the bound of a piece that needs no more work."""
        if branching.open_bound <= self.goal.threshold(self.lower):
            branching.audit.finish()
            self._settled = max(self._settled, branching.upper)
            self._branchings.remove(branching)

    def _improve(self, y: Tensor, values: Tensor) -> float:
        """As `offer`, given f at the points. Returns the goal's threshold."""
        finite = values.nan_to_num(-math.inf, -math.inf, -math.inf)
        least = self.lower + _LEAST_IMPROVEMENT * self.goal.gap(self.lower)
        chosen = [int(finite.argmax())] if (finite > least).any() else []
        # A point where f is undefined raises no lower bound, but may show that there is no upper.
        chosen += (~(values < math.inf)).nonzero()[:1, 0].tolist()
        for index in chosen:
            self._include(self._in_dtype(y[index, None]), values[index, None])
        return self.goal.threshold(self.lower)

    def _cover(self) -> Iterator[None]:
        """Give every part of Y a first bound, and yield before each."""
        if self._chart.finite:
            yield from self._cover_members()
            return
        for piece in pieces_of(self._set, self._place):
            yield
            if len(piece.lower):
                branching = self._branching_of(piece)
                self._branchings.append(branching)
                branching.advance(self.lower, self._improve)
                self._settle(branching)
            else:
                y = self._in_dtype(piece.embed(piece.lower[None]))
                self._include(y, self._values(y))

    def _cover_members(self) -> Iterator[None]:
        """Enclose f on a finite set, in batches that are halved until they fit in memory."""
        chart, start = self._chart, 0
        while start < chart.choices:
            yield
            end = min(start + min(_POINTS, self.max_batch or _POINTS), chart.choices)
            y = chart.embed(chart.member(torch.arange(start, end, device=self._place.device)))
            try:
                self._include(y, self._values(y))
                start = end
            except TooLarge:
                if len(y) == 1:
                    raise
                self.max_batch = len(y) // 2

    def _include(self, y: Tensor, values: Tensor) -> None:
        """Enclose f at a batch of points of Y, where it has these values, and raise both bounds."""

        def f_at_points(_: Tensor) -> Tensor:
            """The points are constants of this trace, so f may index by them."""
            return self._call(y)

        unused = values.new_zeros(1, 1)
        program = trace(f_at_points, unused[0], self._check_time)
        self.max_batch = self.max_batch or max(1, len(y) * MOST_ENTRIES // max(1, program.size))
        enclosure = program.enclose(unused, unused)[0]
        audit = Audit(program, f_at_points, self._check_time, self._size)
        audit.compare(Sample(unused, unused, unused, values[:, None]), enclosure)
        if audit.in_doubt:
            enclosure = undefined(values.shape, values.device)

        lower = enclosure.lower[:, 0].nan_to_num(-math.inf, -math.inf, -math.inf)
        upper = enclosure.upper.nan_to_num(math.inf, math.inf, -math.inf)
        self._settled = max(self._settled, float(upper.max()))
        best = int(lower.argmax())
        if lower[best] > self.lower:
            self.lower, self.worst = float(lower[best]), y[best, None]

    def _branching_of(self, piece: Piece) -> Branching:
        def f_and_cuts(v: Tensor) -> Tensor:
            """From the piece's coordinates v, (m,)."""
            value = self._call(self._in_dtype(piece.embed(v[None]))).double()
            if piece.cuts is None:
                return value
            return torch.cat([value, piece.cuts(v[None])[0].double()])

        program = trace(f_and_cuts, piece.lower / 2 + piece.upper / 2, self._check_time)
        return Branching(piece, program, Audit(program, f_and_cuts, self._check_time), self._values)

    def _in_dtype(self, y: Tensor) -> Tensor:
        return y.to(self._place.dtype) if y.is_floating_point() else y

    def _values(self, y: Tensor) -> Tensor:
        """f as torch computes it, converted to float64."""
        parts = []
        for batch in self._in_dtype(y).split(self.max_batch or len(y)):
            self._check_time()
            with torch.enable_grad():  # f may differentiate inside
                parts.append(self._call(batch).detach().double())
        return torch.cat(parts)

    def _call(self, y: Tensor) -> Tensor:
        values = self._f(y.clone())
        if not isinstance(values, Tensor) or values.is_complex():
            raise ValueError(
                f"{self._name} must return one real value for each of the {len(y)} points y, as a "
                f"tensor of shape ({len(y)},)."
            )
        return one_value_each(values, len(y), self._name)
