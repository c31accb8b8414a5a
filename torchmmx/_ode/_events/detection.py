"""Finds the switches of a model.

Tells a continuous kink, such as where(y > 0, y, 0), from a jump.

A kink needs no locating, and a model often uses one to keep a state from where it is undefined,
which a held mode would undo. Points on each threshold are found by bisection between random ones
of many sizes. A switch that is in any doubt counts as a jump, which costs only time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch._ops import OpOverload

from .._model import SHAPE_ONLY, Model, Observer, plain_copies, tensors_in
from .switches import SYMBOLS, Intercepted, Site, Source, Step, Switches, refusal

_BATCHES = (37, 41)  # sizes by which the batch dimension of a level is recognised
# Operations that make no jump, not even together. Views are such too.
_SMOOTH = {"add", "sub", "rsub", "mul", "div", "neg", "reciprocal", "sum", "mean", "prod", "cumsum"}
_SMOOTH |= {"exp", "expm1", "log", "log1p", "log10", "sin", "cos", "mm", "bmm", "addmm", "mv"}
_SMOOTH |= {"cat", "stack", "clone", "copy", "_to_copy", "_unsafe_view", "index", "index_put"}
_SMOOTH |= {"roll", "flip", "repeat", "constant_pad_nd", "where", "masked_fill", *SHAPE_ONLY}


class _Sources(Observer):
    """Follows what each tensor depends on. All views of one storage count as one tensor."""

    def __init__(self) -> None:
        super().__init__()
        # The tensor is kept so that no other takes over its address.
        self._known: dict[int, tuple[Source, Tensor]] = {}

    def of(self, *tensors: Tensor) -> Source:
        total = Source.NOTHING
        for address in _addresses(tensors):
            total |= self._known.get(address, (Source.NOTHING,))[0]
        return total

    def mark(self, tensor: Tensor, sources: Source) -> Tensor:
        self._known.update(dict.fromkeys(_addresses([tensor]), (sources, tensor)))
        return tensor

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        result = func(*args, **kwargs or {})
        if func.overloadpacket.__name__ not in SHAPE_ONLY:
            sources = self.of(*tensors_in([args, list((kwargs or {}).values())]))
            for part in tensors_in([result]):
                self.mark(part, sources | self.of(part))
        return result


class _Suspects(_Sources):
    """Names the operations on what moves with time that are not known to be smooth."""

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, None] = {}

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        result = super().__torch_dispatch__(func, types, args, kwargs)
        name = func.overloadpacket.__name__.removesuffix("_")
        if name == "_to_copy" and isinstance(result, Tensor) and not result.is_floating_point():
            name = str(result.dtype).removeprefix("torch.")
        sources, smooth = self.of(*tensors_in(args)), name in _SMOOTH or func.is_view
        if name == "pow":  # a root of a square is `abs`
            smooth = isinstance(args[1], Tensor) or args[1] % 1 == 0
        if sources and not torch.is_grad_enabled():
            self.names["no_grad or autograd.Function"] = None
        elif (sources and name == "detach") or (Source.STATE in sources and not smooth):
            self.names[{"eq": "==", "ne": "!=", **SYMBOLS}.get(name, name)] = None
        return result


def find_suspects(model: Model, sites: Sequence[Site], member: Sequence[Tensor]) -> list[str]:
    """The operations with which the model could still jump with these sites held, or drop a
    derivative."""
    suspects, switches = _Suspects(), Switches(model, sites)
    with plain_copies([x.expand(_BATCHES[0], *x.shape[1:]) for x in member]) as (t, y, u, theta):
        modes = y.new_ones(len(y), len(switches.columns))
        if switches.sites:
            modes = switches.modes(switches.levels(t, y, u, theta, modes[:, :0]))
        with torch.enable_grad(), suspects:
            t, y, u = (suspects.mark(x, Source.STATE) for x in (t, y, u))
            switches.rate(t, y, u, suspects.mark(theta, Source.THETA), modes)
    return list(suspects.names)


def _addresses(tensors: Sequence[Tensor]) -> Iterator[int]:
    dense = (x for x in tensors if x.layout == torch.strided and x.numel())
    return (x.untyped_storage().data_ptr() for x in dense)


def find_sites(model: Model, member: Sequence[Tensor], ramps: bool) -> list[Site]:
    """From the model's arguments for a batch of one, and whether controls run linearly."""
    for batch in _BATCHES:
        sites = _sites(model, [x.expand(batch, *x.shape[1:]) for x in member], ramps)
        if not (lost := [site.name for site in sites if site.axis < 0]):
            return sites
    raise refusal(
        lost[0],
        "on a tensor in which the points of a batch cannot be told apart",
        "Keep the batch as one dimension, as in torch.where(y[..., 0] > limit, a, b).",
    )


def _sites(model: Model, batch: Sequence[Tensor], ramps: bool) -> list[Site]:
    sources, sites, count = _Sources(), [], len(batch[0])

    def choose(number: int, name: str, step: Step) -> Tensor | None:
        found, shape = sources.of(step.level), step.level.shape
        moving = Source.TIME | Source.STATE
        table = Source.NOTHING if step.table is None else sources.of(step.table)
        if table and (found | table) & moving:
            remedy = "Write it with comparisons, as in torch.where(a > b, ..., ...)."
            raise refusal(name, "whose moment cannot be located", remedy)
        if not found & moving or not shape:  # without dimensions, it is a check of the batch
            return None
        axis = shape.index(count) if shape.count(count) == 1 else -1
        site = Site(number, name, axis, shape.numel() // count, found, step.mode, step.binary)
        sites.append(site)
        mode = step.mode(step.level).to(step.level.dtype, copy=True)
        return sources.mark(mode, Source.NOTHING if site.timed else Source.STEPWISE)

    kinds = Source.TIME, Source.STATE, Source.STATE if ramps else Source.STEPWISE, Source.THETA
    with plain_copies(batch) as copies, sources, Intercepted(choose):
        model(*map(sources.mark, copies, kinds))
    return sites


_PAIRS, _PER_SWITCH = 2048, 48  # of random points: drawn, and kept for lying on two sides
_DECADES, _SPREAD = 10, 2  # either way: between the pairs, and between the entries of a point
_NEGATIVE_SHARE, _THETA_SPREAD = 0.2, 0.2
# After this many halvings and as many again, a gap that has not halved is a jump.
_HALVINGS = 24
_ROUNDING = 1e-12  # of a rate


def without_kinks(switches: Switches, member: Sequence[Tensor]) -> list[Site]:
    """The sites that may jump, given the model's arguments for a batch of one."""
    if switches.timed == len(switches.columns):
        return switches.sites
    try:
        jumps = _jumps(switches, member)
    except Exception:  # the model may refuse these points in any way that it likes
        return switches.sites
    kept = {site.number for site, jump in zip(switches.columns, jumps, strict=True) if jump}
    return [site for site in switches.sites if site.timed or site.number in kept]


def _jumps(switches: Switches, member: Sequence[Tensor]) -> list[bool]:
    generator = torch.Generator(device="cpu").manual_seed(0)
    sizes = [1, *(x.shape[1] for x in member[1:])]
    like = torch.cat([member[0][:, None], *member[1:]], dim=1)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    def arguments(points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        t, y, u, theta = points.split_with_sizes(sizes, dim=1)
        return t[:, 0].abs(), y, u, theta

    def modes(points: Tensor) -> Tensor:
        return switches.modes(switches.levels(*arguments(points), points[:, :0]))

    shape, size = (2, _PAIRS, like.shape[1]), torch.where(like == 0, 1.0, like.abs())
    decades = _DECADES * (2 * uniform(_PAIRS, 1) - 1) ** 3 + _SPREAD * (2 * uniform(*shape) - 1)
    pairs = size * 10**decades * (uniform(*shape) - _NEGATIVE_SHARE).sign()
    near = like + _THETA_SPREAD * size * (uniform(*shape[1:]) - 0.5)
    pairs[..., -sizes[-1] :] = near[:, -sizes[-1] :]

    apart = modes(pairs[0]) != modes(pairs[1])
    apart[:, : switches.timed] = False
    pair, column = (apart & (apart.cumsum(0) <= _PER_SWITCH)).nonzero().unbind(1)
    if not len(pair):
        return [True] * len(switches.columns)
    low, high = pairs[:, pair]
    side = modes(low).gather(1, column[:, None])
    # Another switch may hide this one's jump, so in some trials the others are thrown over.
    binary = like.new_tensor([site.binary for site in switches.columns])
    thrown = binary * uniform(*apart[pair].shape) > 2 * uniform(len(pair), 1)
    gaps = []
    for _ in range(2):
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            same = modes(middle).gather(1, column[:, None]) == side
            low, high = torch.where(same, middle, low), torch.where(same, high, middle)
        both = modes(low), modes(high)
        held = [torch.where(thrown & (both[0] == both[1]), 1 - each, each) for each in both]
        ends = arguments(torch.cat([low, high]))
        before, after = (switches.rate(*ends, each.repeat(2, 1)) for each in held)
        gaps.append((before - after).abs())
    jumps = (gaps[1] > gaps[0] / 2) & (gaps[1] > _ROUNDING * before.abs())
    column, kinks = column.repeat(2), torch.zeros_like(apart[0])
    kinks[column[gaps[1].isfinite().all(1)]] = True
    kinks[column[jumps.any(1)]] = False
    return (~kinks).tolist()
