"""Objectives for `torchmmx.minimax` that are means over a whole DataLoader.

Only one batch and its graph are in memory at a time. One pass over the loader gives the values and
their gradients in y. A second gives the Jacobian in the parameters, if a backward pass asks for it.
The solver needs a deterministic objective, so every pass shuffles and augments alike.
"""

import copy
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchmmx._arguments import check_count
from torchmmx._identity import describe, require_as_first
from torchmmx._inner import RowGradients
from torchmmx._ranks import SOLO, Collective, Group, group_for
from torchmmx._sets import Place

from .._batches import EMPTY_LOADER, unpacked
from .._models import Loss, device_of, group_sums, per_example

_ROUNDING_ULPS = 1e4  # by which y may differ between ranks on unlike processors
# What the DataLoader of one rank's share takes over from the user's.
_COPIED_SETTINGS = (
    "num_workers",
    "collate_fn",
    "pin_memory",
    "worker_init_fn",
    "multiprocessing_context",
)

Terms = Callable[[object, Tensor], tuple[Tensor, Tensor]]
"""``terms(batch, y)``: K sums of losses over the batch, and the number of examples in each."""


class LoaderLoss:
    """``f(model, y)``: for each row of y, the mean loss over all examples of a loader.

    Only one batch and its graph are in memory at a time. A value costs one pass over the loader,
    and the gradients of all rows cost one more.

    Args:
        loader: A DataLoader or a list of batches. Tensors are moved to the model's device.
        loss: ``loss(model, batch, y)``, of shape (len(y), examples in the batch).
        distributed: Share the batches among the ranks of the default process group. Every rank
            passes the same loader and the same model, not wrapped in DDP.
    """

    def __init__(
        self,
        loader: Iterable[object],
        loss: Callable[[Any, Any, Tensor], Tensor],
        *,
        distributed: bool = False,
    ) -> None:
        self._passes = LoaderPasses(loader, group_for(distributed))
        self._loss = loss

    def __call__(self, model: nn.Module, y: Tensor) -> Tensor:
        sums, counts = self._passes.totals(partial(self._terms, model), len(y), model, y)
        return sums / counts

    def _terms(self, model: nn.Module, batch: object, y: Tensor) -> tuple[Tensor, Tensor]:
        device = device_of(model)
        losses = self._loss(model, tree_map_only(Tensor, lambda part: part.to(device), batch), y)
        if not isinstance(losses, Tensor) or losses.ndim != 2 or len(losses) != len(y):
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else repr(losses)
            raise ValueError(
                f"loss must return shape ({len(y)}, examples), one value for each y and each "
                f'example of the batch, but returned {found}; use reduction="none"'
            )
        sums = losses.sum(1)
        return sums, torch.full_like(sums, losses.shape[1])


class LoaderGroupLoss:
    """``f(model, y)`` for y in ``Finite(groups)``: each group's mean loss over a loader.

    A group with no examples is given the mean of all, so it never decides the worst case.
    Memory, cost and ``distributed`` are as in `LoaderLoss`.

    Args:
        loader: Gives batches (inputs, targets, group numbers).
        groups: The number of groups.
        loss: ``loss(outputs, targets)``, one value per example. Cross-entropy by default.
    """

    def __init__(
        self,
        loader: Iterable[object],
        groups: int,
        loss: Loss | None = None,
        *,
        distributed: bool = False,
    ) -> None:
        check_count(groups, "groups", least=1)
        self._passes = LoaderPasses(loader, group_for(distributed))
        self._groups = groups
        self._loss = loss

    def __call__(self, model: nn.Module, y: Tensor) -> Tensor:
        if y.ndim != 1 or y.is_floating_point() or (y >= self._groups).any():
            raise ValueError(f"y must hold group numbers: use the set Finite({self._groups})")
        sums, counts = self._passes.totals(partial(self._terms, model), self._groups, model, y)
        group_means = sums / counts.clamp_min(1)
        overall_mean = sums.sum() / counts.sum()
        return torch.where(counts > 0, group_means, overall_mean)[y]

    def _terms(self, model: nn.Module, batch: object, _: Tensor) -> tuple[Tensor, Tensor]:
        inputs, targets, groups = unpacked(batch, ("inputs", "targets", "groups"), device_of(model))
        return group_sums(per_example(self._loss, model(inputs), targets), groups, self._groups)


class LoaderPasses:
    """Reads a loader from end to end, as often as asked. Each rank reads its share of batches."""

    def __init__(self, loader: Iterable[object], group: Group) -> None:
        if not isinstance(loader, Iterable) or isinstance(loader, Iterator):
            raise TypeError(
                f"loader must be a DataLoader or a list of batches, not {type(loader).__name__}: "
                "it is read many times"
            )
        if not group.alone and isinstance(getattr(loader, "sampler", None), DistributedSampler):
            raise ValueError(
                "distributed=True shares out the batches itself, and a DistributedSampler "
                "repeats examples; give every rank the same plain loader"
            )
        self._given = loader
        self._group = group
        self._rows = RowGradients("loss")
        self._collective = None if group.alone else Collective()
        self._compared = False  # whether the ranks have compared their loaders

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_given" not in state:  # pickled by the first release
            state["_given"] = state.pop("_loader")
            state["_collective"] = Collective() if state["_distributed"] else None
            state["_compared"] = False
        if "_group" not in state:  # pickled by either of the first two releases
            state["_group"] = Group() if state.pop("_distributed") else SOLO
        # It only caches how best to differentiate, and its fields differ between releases.
        state["_rows"] = RowGradients("loss")
        vars(self).update(state)

    @cached_property
    def _loader(self) -> Iterable[object]:
        """The given loader, or a copy of it if it has persistent workers.

        Workers are seeded only when they start. So they are restarted for each pass if two passes
        differ, or if the ranks share the loader. Otherwise they persist, since spawning one, as on
        Windows and macOS, takes seconds.
        """
        if not (isinstance(self._given, DataLoader) and self._given.persistent_workers):
            return self._given
        loader = copy.copy(self._given)
        # The copy gets workers of its own. DataLoader refuses some assignments, hence `vars`.
        vars(loader).update(_iterator=None)
        if self._group.alone:
            # Start the workers first: the pass that does so shuffles unlike the later ones.
            next(_repeatable(loader.__iter__), None)
            if _digests(loader) == _digests(loader):
                return loader
        vars(loader).update(persistent_workers=False, _iterator=None)
        return loader

    def totals(self, terms: Terms, size: int, model: nn.Module, y: Tensor) -> tuple[Tensor, Tensor]:
        """The ``size`` sums of ``terms`` over all batches, and their counts.

        Autograd can differentiate the sums once, in the model's parameters and in y. If y
        requires grad, sum k must depend on no row of y but the k-th.
        """
        if not isinstance(model, nn.Module):
            raise TypeError(f"x must be an nn.Module here, not {type(model).__name__}")
        if self._collective is not None:
            self._collective.announce()
            self._require_same_loader()
            _require_equal(self._group, y)
        point = y.detach()
        with_gradient = y.requires_grad and torch.is_grad_enabled()
        gradient_columns = y[0].numel() if with_gradient else 0
        table = y.new_zeros(size, 2 + gradient_columns, dtype=_widest(y))
        self._add_up(table, lambda batch: _batch_table(terms, batch, point, with_gradient))
        sums, counts = table[:, 0], table[:, 1]
        if not counts.any():
            raise ValueError(EMPTY_LOADER)
        # The two terms below are 0, and give the sums their derivatives.
        if with_gradient:
            sums = sums + (table[:, 2:] * (y - point).reshape(size, -1)).sum(1)
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if parameters and torch.is_grad_enabled():
            jacobian = cache(lambda: self._jacobian(terms, size, parameters, point))
            sums = sums + _LazyJacobian.apply(jacobian, size, *parameters)
        return sums, counts

    def _jacobian(
        self, terms: Terms, size: int, parameters: list[nn.Parameter], y: Tensor
    ) -> Tensor:
        """The Jacobian of the sums, (size, entries of the parameters), from one more pass."""
        table = parameters[0].new_zeros(size, sum(parameter.numel() for parameter in parameters))
        rows = torch.arange(size, device=table.device)
        with torch.enable_grad():
            self._add_up(table, lambda batch: self._rows(terms(batch, y)[0], parameters, rows))
        return table

    def _add_up(self, table: Tensor, contribution: Callable[[object], Tensor]) -> None:
        """Add every batch's contribution to ``table`` in place, over all ranks."""
        with self._group.summing(table):
            start = self._loader.__iter__ if self._group.alone else self._own_batches
            for batch in _repeatable(start):
                table += contribution(batch)

    def _require_same_loader(self) -> None:
        """Ranks that each hold a part of the data would silently skip most of it."""
        if self._compared:
            return
        batch = next(_repeatable(self._loader.__iter__), None)
        own = {"the first batch of the loader": describe(batch)}
        with suppress(TypeError):  # not every loader has a length
            own["the length of the loader"] = len(self._loader)  # type: ignore[arg-type]
        require_as_first(self._group, own)
        self._compared = True

    def _own_batches(self) -> Iterator[object]:
        """This rank's share: of R ranks, every R-th batch."""
        loader = self._loader
        rank, world_size = self._group.rank, self._group.size
        if (
            not isinstance(loader, DataLoader)
            or isinstance(loader.dataset, IterableDataset)
            or loader.batch_sampler is None
        ):
            return islice(loader, rank, None, world_size)
        # Sharing out the indices spares this rank from loading the other ranks' batches.
        own_indices = list(islice(loader.batch_sampler, rank, None, world_size))
        settings = {name: getattr(loader, name) for name in _COPIED_SETTINGS}
        return iter(DataLoader(loader.dataset, batch_sampler=own_indices, **settings))


class _LazyJacobian(torch.autograd.Function):
    """Zeros with a given Jacobian in the parameters, which is computed only if it is asked for."""

    @staticmethod
    def forward(ctx: Any, jacobian: Callable[[], Tensor], size: int, *parameters: Tensor) -> Tensor:
        ctx.jacobian = jacobian
        # Saved so that autograd refuses a backward pass after the parameters have changed.
        ctx.save_for_backward(*parameters)
        return parameters[0].new_zeros(size)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seeds: Tensor) -> tuple[Tensor | None, ...]:
        parameters = ctx.saved_tensors
        # A loader cannot run under vmap. There `nonzero` fails before the loader is touched, and
        # the solver then asks for one row at a time.
        (rows,) = seeds.nonzero(as_tuple=True)
        gradient = seeds[rows] @ ctx.jacobian()[rows]
        pieces = gradient.split([parameter.numel() for parameter in parameters])
        return None, None, *(v.reshape(p.shape) for v, p in zip(pieces, parameters, strict=True))


def _batch_table(terms: Terms, batch: object, y: Tensor, with_gradient: bool) -> Tensor:
    """A row for each sum: its value, its count and, if asked for, its gradient in its row of y."""
    with torch.set_grad_enabled(with_gradient):
        leaf = y.detach().requires_grad_(with_gradient)
        sums, counts = terms(batch, leaf)
        columns = [sums.detach()[:, None], counts[:, None]]
        if with_gradient:
            (gradient,) = torch.autograd.grad(sums.sum(), leaf)
            columns.append(gradient.reshape(len(y), -1))
    return torch.cat(columns, 1)


def _digests(loader: Iterable[object]) -> list[int]:
    """A hash of each batch in one pass."""
    return [hash(repr(describe(batch))) for batch in _repeatable(loader.__iter__)]


def _repeatable(start: Callable[[], Iterator[object]]) -> Iterator[object]:
    """Batches drawn under fixed seeds, so that all passes and ranks shuffle and augment alike.

    The global generators are restored before each batch is used. So dropout in the model stays
    random, and the solver can notice it.
    """
    batches = None
    for number in count():
        with _seeded(number), torch.device("cpu"):
            batches = start() if batches is None else batches
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the three global generators that transforms draw from, and then restore them."""
    python_state, numpy_state = random.getstate(), np.random.get_state(legacy=False)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _require_equal(group: Group, y: Tensor) -> None:
    """Refuse a y whose checksum differs between the ranks by more than rounding."""
    weights = torch.arange(1, y.numel() + 1, device=y.device)
    checksum = ((y.detach().flatten() + 1) * weights).sum().to(_widest(y))
    extremes = group.largest(torch.stack([checksum, -checksum]))
    if extremes.sum() > _ROUNDING_ULPS * torch.finfo(extremes.dtype).eps * extremes.abs().max():
        raise ValueError(
            "the ranks passed different y to a loss with distributed=True; share out either the "
            "loader or the solver's batch, not both, and give every rank the same seed"
        )


def _widest(like: Tensor) -> torch.dtype:
    """The dtype for sums over a loader, whose rounding would be noise to the line search."""
    return Place(like.device, like.dtype).working
