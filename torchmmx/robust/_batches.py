"""Checks of a loader's batches and of their targets."""

import torch
from torch import Tensor

EMPTY_LOADER = (
    "the loader gave no examples; check its data set, that drop_last does not drop the only "
    "batch, and that it is not an iterator that was already used"
)


def unpacked(batch: object, fields: tuple[str, ...], device: torch.device | None) -> list[Tensor]:
    """The first tensors of a loader's batch, one for each of ``fields``, on ``device``."""
    parts = batch[: len(fields)] if isinstance(batch, tuple | list) else ()
    if len(parts) < len(fields) or not all(isinstance(part, Tensor) for part in parts):
        raise TypeError(
            f"each batch of the loader must be a tuple of tensors ({', '.join(fields)}); "
            "a collate_fn can give it that form"
        )
    return [part.to(device) for part in parts]


def checked_targets(targets: Tensor, inputs: Tensor) -> Tensor:
    """A copy of the targets that autograd may save, even if they were made in inference mode."""
    if not isinstance(targets, Tensor):
        raise TypeError(f"targets must be a tensor, not {type(targets).__name__}")
    if targets.shape[:1] != inputs.shape[:1]:
        raise ValueError(
            f"targets of shape {tuple(targets.shape)} do not match the {len(inputs)} inputs; "
            "pass one target per example"
        )
    if targets.device != inputs.device:
        raise ValueError(
            f"targets are on {targets.device} and inputs on {inputs.device}; move them together"
        )
    if targets.is_floating_point() and not targets.isfinite().all():
        raise ValueError("targets contain NaN or infinity; remove those examples")
    return targets.detach().clone()
