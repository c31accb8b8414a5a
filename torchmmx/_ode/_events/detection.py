"""Inspects a model for jumps, by running it on made-up batches.

`find_sites` lists its step functions and kinks that move with time, and `without_kinks` drops those
at which the rates are continuous. `find_nonsmooth_operations` names what could still hide a jump.
In all three, `member` holds the model's arguments (t, y, u, theta) for a batch of one.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmmx._numerics import seeded_generator
from torchmmx._trace import SHAPE_ONLY, Call, Observer, StorageMap, tensors_in

from .._model import Model, plain_copies
from .switches import SYMBOLS, Intercepted, Site, Source, StepCall, Switches, jump_error

# The batch dimension of an event function is recognised by its size, so these are sizes that a
# model is unlikely to have. The second is for a model that has the first.
_BATCH_SIZES = (37, 41)
# Operations that make no jump, not even in combination. Nor does any view.
_SMOOTH = {"add", "sub", "rsub", "mul", "div", "neg", "reciprocal", "sum", "mean", "prod", "cumsum"}
_SMOOTH |= {"exp", "expm1", "log", "log1p", "log10", "sin", "cos", "mm", "bmm", "addmm", "mv"}
_SMOOTH |= {"cat", "stack", "clone", "copy", "_to_copy", "_unsafe_view", "index", "index_put"}
_SMOOTH |= {"roll", "flip", "repeat", "constant_pad_nd", "where", "masked_fill", *SHAPE_ONLY}

# The test for kinks draws pairs of random points, and bisects those that straddle a threshold.
_PAIRS = 2048  # so many that some straddle even a threshold far from the start
_PAIRS_PER_SWITCH = 48  # that are bisected, which bounds the cost
_DECADES = 10  # by which a pair may be larger or smaller than the member, whose units are unknown
_ENTRY_DECADES = 2  # by which each entry of a point may differ from that, either way
_NEGATIVE_SHARE = 0.2  # of the entries; most states are positive
_THETA_SPREAD = 0.2  # relative width of the range of θ, which stays near the member's
# The two sides' rates are compared after this many halvings, and after as many again. A gap that
# has not at least halved in between is a jump.
_HALVINGS = 24
_ROUNDING = 1e-12  # relative to a rate, a smaller gap is no jump


class _SourceTracker(Observer):
    """Follows what each tensor depends on. All views of one storage count as one tensor."""

    def __init__(self) -> None:
        super().__init__()
        self._sources: StorageMap[Source] = StorageMap()

    def of(self, *tensors: Tensor) -> Source:
        """All that any of the tensors depends on."""
        total = Source.NOTHING
        for tensor in tensors:
            total |= self._sources.get(tensor) or Source.NOTHING
        return total

    def mark(self, tensor: Tensor, sources: Source) -> Tensor:
        self._sources[tensor] = sources
        return tensor

    def observe(self, call: Call) -> object:
        result = call.run()
        if call.name not in SHAPE_ONLY:
            sources = self.of(*call.tensors)
            for part in tensors_in([result]):
                self.mark(part, sources | self.of(part))
        return result


def _repeated(member: Sequence[Tensor], batch_size: int) -> list[Tensor]:
    return [x.expand(batch_size, *x.shape[1:]) for x in member]


def find_sites(model: Model, member: Sequence[Tensor], ramps: bool) -> list[Site]:
    """The model's calls of step functions and kinks whose event function moves with time.

    `ramps` says whether the controls change inside a segment. Raises ValueError for a jump that
    cannot be located.
    """
    for batch_size in _BATCH_SIZES:
        sites = _sites_in_batch(model, _repeated(member, batch_size), ramps)
        if all(site.axis >= 0 for site in sites):
            return sites
    steps = [site.name for site in sites if site.axis < 0 and site.is_step]
    if not steps:  # only the gradient needs these kinks, and `differences` can supply it
        return [site for site in sites if site.axis >= 0]
    raise jump_error(
        steps[0],
        "on a tensor in which the points of a batch cannot be told apart",
        "Keep the batch as one dimension, as in torch.where(y[..., 0] > limit, a, b).",
    )


def _sites_in_batch(model: Model, batch: Sequence[Tensor], ramps: bool) -> list[Site]:
    tracker = _SourceTracker()
    sites = []
    batch_size = len(batch[0])
    moving = Source.TIME | Source.STATE

    def choose(number: int, name: str, call: StepCall) -> Tensor | None:
        sources = tracker.of(call.event_value)
        table_sources = Source.NOTHING if call.table is None else tracker.of(call.table)
        if table_sources and (sources | table_sources) & moving:
            remedy = "Write it with comparisons, as in torch.where(a > b, ..., ...)."
            raise jump_error(name, "whose moment cannot be located", remedy)
        shape = call.event_value.shape
        # A scalar is no member's switch, but a check on the whole batch, as in `y.min() < 0`.
        if not sources & moving or not shape:
            return None
        axis = shape.index(batch_size) if shape.count(batch_size) == 1 else -1
        size = shape.numel() // batch_size
        site = Site(number, name, axis, size, sources, call.mode, call.binary)
        sites.append(site)
        if not site.is_step:
            return None
        # This mode will be held, so what the model computes from it no longer moves.
        mode = call.mode(call.event_value).to(call.event_value.dtype, copy=True)
        return tracker.mark(mode, Source.NOTHING if site.timed else Source.STEPWISE)

    of_controls = Source.STATE if ramps else Source.STEPWISE
    of_arguments = Source.TIME, Source.STATE, of_controls, Source.THETA
    with plain_copies(batch) as arguments, tracker, Intercepted(choose, kinks=True):
        model(*map(tracker.mark, arguments, of_arguments))
    return sites


def without_kinks(switches: Switches, member: Sequence[Tensor]) -> list[Site]:
    """The sites that may jump. A kink on the states, such as where(y > 0, y, 0), is left out.

    A model often uses a kink to keep a state from where it is undefined, which a held mode would
    undo. A switch in any doubt counts as a jump, which costs only time.
    """
    if not switches.threshold_count:
        return switches.sites
    try:
        may_jump = _KinkTest(switches, member).may_jump()
    except Exception:  # the model may refuse the random points with any exception
        return switches.sites
    kept = {site.number for site, jump in zip(switches.columns, may_jump, strict=True) if jump}
    return [site for site in switches.sites if site.timed or site.number in kept]


class _KinkTest:
    """Compares the rates in the modes on both sides of each threshold, at points on it.

    The points are found by bisection between random ones of many sizes. A point is a row
    [t | y | u | θ].
    """

    def __init__(self, switches: Switches, member: Sequence[Tensor]) -> None:
        t, *vectors = member
        self._switches = switches
        self._generator = seeded_generator()
        self._sizes = [1, *(x.shape[1] for x in vectors)]
        self._centre = torch.cat([t[:, None], *vectors], dim=1)

    def may_jump(self) -> list[bool]:
        """For each switch, False if the rates were seen to be continuous and never to jump."""
        switches = self._switches
        pairs = self._random_pairs()
        straddles = self._modes(pairs[0]) != self._modes(pairs[1])  # (pairs, m)
        straddles[:, : switches.timed_count] = False
        # A trial is a pair, with the column of one switch that it straddles.
        pair, column = (straddles & (straddles.cumsum(0) <= _PAIRS_PER_SWITCH)).nonzero().unbind(1)
        if not len(pair):
            return [True] * len(switches.columns)
        low, high = pairs[:, pair]
        low_mode = self._modes(low).gather(1, column[:, None])
        # Another switch may hide this one's jump, so in some trials binary modes are inverted.
        binary = self._centre.new_tensor([site.binary for site in switches.columns])
        inverted = binary * self._uniform(len(pair), len(binary)) > 2 * self._uniform(len(pair), 1)

        low, high = self._bisect(low, high, column, low_mode)
        first_gap, _ = self._gap(low, high, inverted)
        low, high = self._bisect(low, high, column, low_mode)
        gap, rate = self._gap(low, high, inverted)
        jumps = (gap > first_gap / 2) & (gap > _ROUNDING * rate.abs())

        column = column.repeat(2)  # a gap has a row for each end of each trial
        is_kink = torch.zeros_like(straddles[0])
        is_kink[column[gap.isfinite().all(1)]] = True
        is_kink[column[jumps.any(1)]] = False
        return (~is_kink).tolist()

    def _random_pairs(self) -> Tensor:
        """(2, pairs, entries). The two points of a pair share their θ, and their rough size."""
        centre, p = self._centre, self._sizes[-1]
        shape = 2, _PAIRS, centre.shape[1]
        size = torch.where(centre == 0, 1.0, centre.abs())
        # The cube keeps most pairs within a few decades of the member.
        pair_decades = _DECADES * (2 * self._uniform(_PAIRS, 1) - 1) ** 3
        decades = pair_decades + _ENTRY_DECADES * (2 * self._uniform(*shape) - 1)
        pairs = size * 10**decades * (self._uniform(*shape) - _NEGATIVE_SHARE).sign()
        near = centre + _THETA_SPREAD * size * (self._uniform(*shape[1:]) - 0.5)
        pairs[..., -p:] = near[:, -p:]
        return pairs

    def _bisect(
        self, low: Tensor, high: Tensor, column: Tensor, low_mode: Tensor
    ) -> tuple[Tensor, Tensor]:
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            on_low_side = self._modes(middle).gather(1, column[:, None]) == low_mode
            low = torch.where(on_low_side, middle, low)
            high = torch.where(on_low_side, high, middle)
        return low, high

    def _gap(self, low: Tensor, high: Tensor, inverted: Tensor) -> tuple[Tensor, Tensor]:
        """|f⁻ − f⁺| and f⁻, for f⁻ in the modes of `low` and f⁺ in those of `high`.

        Both are (2 trials, n): at the points `low`, and then at `high`.
        """
        low_modes, high_modes = self._modes(low), self._modes(high)
        inverted = inverted & (low_modes == high_modes)  # never a switch that is being crossed
        ends = self._arguments(torch.cat([low, high]))
        before, after = (
            self._switches.rate(*ends, torch.where(inverted, 1 - modes, modes).repeat(2, 1))
            for modes in (low_modes, high_modes)
        )
        return (before - after).abs(), before

    def _modes(self, points: Tensor) -> Tensor:
        none_held = points[:, :0]
        values = self._switches.event_values(*self._arguments(points), none_held)
        return self._switches.modes(values)

    def _arguments(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        t, y, u, theta = points.split_with_sizes(self._sizes, dim=1)
        return t[:, 0].abs(), y, u, theta

    def _uniform(self, *shape: int) -> Tensor:
        like = self._centre
        return torch.rand(shape, generator=self._generator, dtype=like.dtype, device="cpu").to(like)


def find_nonsmooth_operations(
    model: Model, sites: Sequence[Site], member: Sequence[Tensor]
) -> list[str]:
    """The operations by which the model could jump with these sites held, or drop a derivative."""
    tracker = _NonsmoothTracker()
    switches = Switches(model, sites)
    with plain_copies(_repeated(member, _BATCH_SIZES[0])) as (t, y, u, theta):
        modes = y.new_ones(len(y), 0)
        if switches.sites:
            modes = switches.modes(switches.event_values(t, y, u, theta, modes))
        with torch.enable_grad(), tracker:
            t, y, u = (tracker.mark(x, Source.STATE) for x in (t, y, u))
            switches.rate(t, y, u, tracker.mark(theta, Source.THETA), modes)
    return list(tracker.names)


class _NonsmoothTracker(_SourceTracker):
    """Names the operations that drop a derivative, or act on STATE and may not be smooth."""

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, None] = {}  # a set that keeps its order

    def observe(self, call: Call) -> object:
        result = super().observe(call)
        sources = self.of(*tensors_in(call.args))
        if not sources:
            return result
        name = call.name.removesuffix("_")
        if name == "_to_copy" and isinstance(result, Tensor) and not result.is_floating_point():
            name = str(result.dtype).removeprefix("torch.")
        smooth = name in _SMOOTH or call.func.is_view
        if name == "pow":  # a fractional power can hide `abs`, as the root of a square does
            exponent = call.args[1]
            smooth = isinstance(exponent, Tensor) or exponent % 1 == 0
        if not torch.is_grad_enabled():
            self.names["no_grad or autograd.Function"] = None
        elif name == "detach" or (Source.STATE in sources and not smooth):
            self.names[{"eq": "==", "ne": "!=", **SYMBOLS}.get(name, name)] = None
        return result
