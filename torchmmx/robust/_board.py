"""What robust training writes to the user's TensorBoard writer.

The minibatch losses and `evaluate` write through a `Log`. `TrainingCurves` writes the same tags for
a run of the solver, and `write_row_curves` writes those of `MinimaxOptimizer`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchmmx._arguments import check_count
from torchmmx._ranks import is_first
from torchmmx._solver import Record

Writer = Any
"""A ``torch.utils.tensorboard.SummaryWriter``, which is too slow to import for an annotation."""

CURVES_PER_PICTURE = 10  # pictures make event files large
_MAX_IMAGES = 8  # side by side in a picture
_MAX_ROWS = 32  # examples in a picture of inputs that are not images
_MAX_COLUMNS = 256  # components of each of those
_RGB = 3  # images with any other number of channels are shown by their first


class Log:
    """A writer that may be absent, and that only rank 0 uses."""

    def __init__(self, writer: Writer | None, every: int = 1) -> None:
        if writer is not None and not hasattr(writer, "add_scalar"):
            raise TypeError(
                f"writer must be a SummaryWriter, not {type(writer).__name__}; "
                "pass torch.utils.tensorboard.SummaryWriter(folder)"
            )
        check_count(every, "log_every", least=1)
        self._given, self._every = writer, every

    def __reduce__(self) -> tuple[type, tuple[None, int]]:
        # A writer holds a thread and a file, so a copy of its owner gets none.
        return Log, (None, self._every)

    @property
    def _writer(self) -> Writer | None:
        return self._given if is_first() else None

    def due(self, step: int, rarer: int = 1) -> bool:
        """Whether this process writes at ``step``, for output due at every ``rarer``-th point."""
        return self._writer is not None and step % (self._every * rarer) == 0

    def scalars(self, section: str, values: Mapping[str, float | Tensor | None], step: int) -> None:
        """Write each value that is not None under the tag section/name."""
        for name, value in values.items():
            if value is not None and self._writer is not None:
                self._writer.add_scalar(f"{section}/{name}", float(value), step)

    def picture(self, section: str, clean: Tensor, worst: Tensor, step: int) -> None:
        """Three bands: the clean inputs, their worst cases, and the difference, stretched."""
        clean, worst = _tiles(clean), _tiles(worst)
        low, high = torch.stack([clean, worst]).aminmax()
        change = worst - clean
        largest = change.abs().max()
        bands = [_band(clean, low, high), _band(worst, low, high), _band(change, -largest, largest)]
        if self._writer is not None:
            self._writer.add_image(f"{section}/worst_inputs", torch.cat(bands, 1), step)


def group_names(groups: int | Iterable[str]) -> list[str]:
    """The names of the groups, which are their numbers if only a count is given."""
    if isinstance(groups, str | Tensor) or not isinstance(groups, int | Iterable):
        raise TypeError(f"groups must be a count or a list of names, not {type(groups).__name__}")
    names = [str(name) for name in (range(groups) if isinstance(groups, int) else groups)]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"groups must be a positive count or distinct names, not {groups!r}")
    return names


def _tiles(inputs: Tensor) -> Tensor:
    """The images to show, (k, C, H, W). Other inputs become one image with a row per example."""
    inputs = inputs.detach().float()
    if inputs.ndim == 3:
        return inputs[:_MAX_IMAGES, None]
    if inputs.ndim == 4:
        return inputs[:_MAX_IMAGES, : _RGB if inputs.shape[1] == _RGB else 1]
    return inputs.reshape(len(inputs), -1)[None, None, :_MAX_ROWS, :_MAX_COLUMNS]


def _band(tiles: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The tiles side by side in white frames, (C, H, W), with [low, high] mapped to [0, 1]."""
    shades = (tiles - low) / (high - low).clamp_min(torch.finfo(tiles.dtype).tiny)
    return torch.cat(F.pad(shades, (1, 1, 1, 1), value=1).unbind(), 2)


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
        self._log = Log(writer, log_every)
        self._every = log_every
        self._clean = clean
        self._inputs = inputs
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
    """The loss of each group among the solver's worst cases ``points``."""
    if points.ndim != 1 or points.is_floating_point() or points.max() >= len(names):
        raise ValueError(f"groups names {len(names)} groups, so Y must be Finite({len(names)})")
    return {names[i]: value for i, value in zip(points.tolist(), values.tolist(), strict=True)}


def write_row_curves(
    log: Log, means: Tensor, weights: Tensor, counts: list[int], step: int
) -> None:
    """Write the optimizer's running estimates of the rows' values and weights.

    ``counts`` are the numbers of losses, equalities and inequalities. A mean is NaN, and is left
    out, if no batch has had the row.
    """
    means, weights = torch.stack([means, weights]).cpu()  # one copy to the host
    losses, eq, ineq = means.split(counts)
    loss_weights, eq_multipliers, ineq_multipliers = weights.split(counts)
    eq_violations, ineq_violations = eq.abs(), ineq.clamp_min(0)
    log.scalars("group_loss", _numbered("", losses), step)
    log.scalars("group_weight", _numbered("", loss_weights), step)
    log.scalars("multiplier", _numbered("eq_", eq_multipliers), step)
    log.scalars("multiplier", _numbered("ineq_", ineq_multipliers), step)
    violations = _numbered("eq_", eq_violations) | _numbered("ineq_", ineq_violations)
    log.scalars("violation", violations, step)
    largest = {
        "worst_group_loss": max(_numbered("", losses).values(), default=None),
        "violation": max(violations.values(), default=None),
    }
    log.scalars("train", largest, step)


def _numbered(prefix: str, values: Tensor) -> dict[str, float]:
    """The entries that are not NaN, each named by ``prefix`` and its index."""
    entries = enumerate(values.tolist())
    return {f"{prefix}{index}": value for index, value in entries if not math.isnan(value)}
