"""Parameters that FSDP2 has sharded over the ranks, as `DTensor`s. A plain tensor passes through.

A DTensor is known by its attributes, since its module is slow to import and has moved in torch.
"""

from typing import Any

from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """This rank's shard. It shares its memory with `tensor`."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """The full tensor, gathered from the ranks, which must all ask for it."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def beside(tensor: Tensor, parameter: Any) -> Tensor:
    """A `tensor` that is the same on every rank, in a form that combines with `parameter`."""
    if not is_sharded(parameter):
        return tensor
    return type(parameter).from_local(tensor, parameter.device_mesh, run_check=False)
