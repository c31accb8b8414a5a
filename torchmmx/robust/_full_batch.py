"""Objectives for `torchmmx.minimax` that are means over a DataLoader."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ._checks import check_count, unpacked
from ._losses import Loss, group_sums, per_example
from ._model import device_of
from ._passes import Passes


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
        self._passes, self._loss = Passes(loader, distributed), loss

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
        check_count("groups", groups, least=1)
        self._passes, self._groups, self._loss = Passes(loader, distributed), groups, loss

    def __call__(self, model: nn.Module, y: Tensor) -> Tensor:
        if y.ndim != 1 or y.is_floating_point() or (y >= self._groups).any():
            raise ValueError(f"y must hold group numbers: use the set Finite({self._groups})")
        sums, counts = self._passes.totals(partial(self._terms, model), self._groups, model, y)
        return torch.where(counts > 0, sums / counts.clamp_min(1), sums.sum() / counts.sum())[y]

    def _terms(self, model: nn.Module, batch: object, _: Tensor) -> tuple[Tensor, Tensor]:
        inputs, targets, groups = unpacked(batch, ("inputs", "targets", "groups"), device_of(model))
        return group_sums(per_example(self._loss, model(inputs), targets), groups, self._groups)
