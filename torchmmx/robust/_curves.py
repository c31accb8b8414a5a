"""The curves of robust training, for a run of `torchmmx.minimax`."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchmmx._solver import Record

from ._board import CURVES_PER_PICTURE, Log, Writer, group_names


class TrainingCurves:
    """A callback for `torchmmx.minimax` that writes the same tags as the minibatch losses do.

    Args:
        writer: A SummaryWriter. Pass it as the solver's ``log_dir`` too, for the solver's curves.
        clean: ``clean(x)``, the loss with nothing perturbed.
        groups: The number of groups or their names, if Y is ``Finite(groups)``. Of very many
            groups, only those that the solver is following are shown.
        inputs: ``inputs(y)`` gives (clean inputs, perturbed inputs) for one y. A picture of them
            at the worst y is written with every tenth point of the curves.
        log_every: Iterations between points of the curves.
    """

    def __init__(
        self,
        writer: Writer | None,
        *,
        clean: Callable[[Any], Tensor] | None = None,
        groups: int | Iterable[str] | None = None,
        inputs: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None,
        log_every: int = 1,
    ) -> None:
        self._log, self._every = Log(writer, log_every), log_every
        self._clean, self._inputs = clean, inputs
        self._names = None if groups is None else group_names(groups)

    @torch.no_grad()
    def __call__(self, record: Record) -> None:
        step, points, values = record.iteration, record.points, record.values
        if step % self._every or points is None or values is None:
            return
        # Every rank calls `clean`, which may be a sum across the ranks.
        clean = None if self._clean is None else self._clean(record.x)
        self._log.scalars("train", {"clean_loss": clean, "worst_loss": record.value}, step)
        if self._names is not None:
            self._log.scalars("group_loss", _by_name(self._names, points, values), step)
        if self._inputs is not None and self._log.due(step, CURVES_PER_PICTURE):
            self._log.picture("train", *self._inputs(points[values.argmax()]), step)


def _by_name(names: list[str], points: Tensor, values: Tensor) -> dict[str, float]:
    if points.ndim != 1 or points.is_floating_point() or points.max() >= len(names):
        raise ValueError(f"groups names {len(names)} groups, so Y must be Finite({len(names)})")
    return {names[i]: value for i, value in zip(points.tolist(), values.tolist(), strict=True)}
