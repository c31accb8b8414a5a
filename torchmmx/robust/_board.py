"""What robust training writes to the caller's TensorBoard writer."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchmmx._inner import is_first

from ._checks import check_count

Writer = Any
"""A ``torch.utils.tensorboard.SummaryWriter``, which is too slow to import for an annotation."""

CURVES_PER_PICTURE = 10  # pictures make event files large
_IMAGES, _ROWS, _COLUMNS = 8, 32, 256  # the most that a picture shows
_RGB = 3


class Log:
    """A writer that may be absent, and that only rank 0 uses."""

    def __init__(self, writer: Writer | None, every: int = 1) -> None:
        if writer is not None and not hasattr(writer, "add_scalar"):
            raise TypeError(
                f"writer must be a SummaryWriter, not {type(writer).__name__}; "
                "pass torch.utils.tensorboard.SummaryWriter(folder)"
            )
        check_count("log_every", every, least=1)
        self._given, self._every = writer, every

    def __reduce__(self) -> tuple[type, tuple[None, int]]:
        # A writer holds a thread and a file, so a copy of its owner gets none.
        return Log, (None, self._every)

    @property
    def _writer(self) -> Writer | None:
        return self._given if is_first() else None

    def due(self, step: int, rarer: int = 1) -> bool:
        """Whether this process writes at ``step``, for output ``rarer`` times rarer than curves."""
        return self._writer is not None and step % (self._every * rarer) == 0

    def scalars(self, section: str, values: Mapping[str, float | Tensor | None], step: int) -> None:
        for name, value in values.items():
            if value is not None and self._writer is not None:
                self._writer.add_scalar(f"{section}/{name}", float(value), step)

    def picture(self, section: str, clean: Tensor, worst: Tensor, step: int) -> None:
        """Three bands: the clean inputs, their worst cases, and the difference, stretched."""
        clean, worst = _tiles(clean), _tiles(worst)
        low, high = torch.stack([clean, worst]).aminmax()
        change = worst - clean
        reach = change.abs().max()
        bands = [_band(clean, low, high), _band(worst, low, high), _band(change, -reach, reach)]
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
    """Images as they are; anything else as one image with a row per example. (k, C, H, W)."""
    inputs = inputs.detach().float()
    if inputs.ndim == 3:
        return inputs[:_IMAGES, None]
    if inputs.ndim == 4:
        return inputs[:_IMAGES, : _RGB if inputs.shape[1] == _RGB else 1]
    return inputs.reshape(len(inputs), -1)[None, None, :_ROWS, :_COLUMNS]


def _band(tiles: Tensor, low: Tensor, high: Tensor) -> Tensor:
    shades = (tiles - low) / (high - low).clamp_min(torch.finfo(tiles.dtype).tiny)
    return torch.cat(F.pad(shades, (1, 1, 1, 1), value=1).unbind(), 2)
