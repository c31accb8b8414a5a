"""The switches of a model: which there are, and the model with their modes held."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import Flag, auto
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch._ops import OpOverload

from .._model import SHAPE_ONLY, Model, Observer, plain_copies, tensors_in
from .steps import Attached, Intercepted, Step

_BATCHES = (37, 41)  # sizes by which the batch dimension of a level is recognised
_SYMBOLS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# Operations that make no jump, not even together. Views are such too.
_SMOOTH = {"add", "sub", "rsub", "mul", "div", "neg", "reciprocal", "sum", "mean", "prod", "cumsum"}
_SMOOTH |= {"exp", "expm1", "log", "log1p", "log10", "sin", "cos", "mm", "bmm", "addmm", "mv"}
_SMOOTH |= {"cat", "stack", "clone", "copy", "_to_copy", "_unsafe_view", "index", "index_put"}
_SMOOTH |= {"roll", "flip", "repeat", "constant_pad_nd", "where", "masked_fill", *SHAPE_ONLY}


class Source(Flag):
    """What a tensor may depend on."""

    NOTHING = 0
    TIME = auto()
    THETA = auto()
    STATE = auto()  # or a control that runs linearly
    STEPWISE = auto()  # what is constant on each segment, but is not known from t and θ


class Site(NamedTuple):
    """One call of a step function whose level moves with time."""

    number: int
    name: str
    axis: int  # of the batch
    size: int  # switches for each member
    sources: Source
    mode: Callable[[Tensor], Tensor]
    binary: bool

    @property
    def timed(self) -> bool:
        """Whether its moments can be found without integrating."""
        return not self.sources & (Source.STATE | Source.STEPWISE)


class _Enough(Exception):
    """The rest of the model is not needed."""


class Switches:
    """Levels and modes are (B, m), with the `timed` switches first, each kind in the order of the
    model's calls. A level can depend only on the modes of earlier calls."""

    def __init__(self, model: Model, sites: Sequence[Site]) -> None:
        self.model, self.sites = model, sorted(sites, key=lambda site: not site.timed)
        ends = list(accumulate(site.size for site in self.sites))
        self._places = {
            site.number: (site, slice(end - site.size, end))
            for site, end in zip(self.sites, ends, strict=True)
        }
        self.columns = [site for site in self.sites for _ in range(site.size)]
        self.timed = sum(site.timed for site in self.columns)
        self.by_theta = any(site.timed and Source.THETA in site.sources for site in self.sites)

    def rate(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor, modes: Tensor) -> Tensor:
        """f, with all switches held in `modes`."""
        if not self.sites:
            return self.model(t, y, u, theta)
        with Intercepted(lambda number, _, step: self._held(number, step, modes)):
            return self.model(t, y, u, theta)

    def levels(
        self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor, modes: Tensor, timed: bool = False
    ) -> Tensor:
        """Of all switches, or the timed ones. `modes` holds as many as it has columns."""
        found: dict[int, Tensor] = {}
        wanted = [site.number for site in self.sites if site.timed or not timed]

        def choose(number: int, _: str, step: Step) -> Tensor | None:
            if number in wanted:
                level = step.level.movedim(self._places[number][0].axis, 0)
                found[number] = level.reshape(len(y), -1).to(y.dtype).clone()
                if len(found) == len(wanted):
                    raise _Enough
            return self._held(number, step, modes)

        with suppress(_Enough), Attached(), Intercepted(choose):
            self.model(t, y, u, theta)
        return torch.cat([found[number] for number in wanted], dim=1)

    def modes(self, levels: Tensor) -> Tensor:
        """Those that follow from the levels of all switches, or of the timed ones."""
        levels = levels.detach()
        each = [
            site.mode(levels[..., where]).to(levels.dtype)
            for site, where in self._places.values()
            if where.stop <= levels.shape[-1]
        ]
        modes = torch.cat(each, dim=-1)
        return torch.where(modes == modes, modes, 0.0)

    def _held(self, number: int, step: Step, modes: Tensor) -> Tensor | None:
        site, where = self._places.get(number, (None, slice(0)))
        if site is None or where.stop > modes.shape[1]:
            return None
        shape = step.level.movedim(site.axis, 0).shape
        return modes[:, where].reshape(shape).movedim(0, site.axis)


def refusal(name: str, why: str, remedy: str) -> ValueError:
    what = _SYMBOLS.get(name, name)
    return ValueError(f"the model has a jump, written with `{what}`, {why}. {remedy}")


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
            self.names[{"eq": "==", "ne": "!=", **_SYMBOLS}.get(name, name)] = None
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
