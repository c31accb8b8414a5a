"""Lets a graph from `torch.compile` take more than one backward pass.

A compiled backward pass treats the activations that it saved as *donated*: it may write its own
results over them, and so torch refuses `retain_graph=True`. Torch's switch for that is global, and
comes too late for a graph that is already compiled. So the activations are copied and put back.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from torchmmx._inner import graph_nodes


def donating_nodes(rows: Tensor) -> list[Any]:
    """The compiled parts of the graph behind `rows` that may overwrite what they saved."""
    return [node for node in graph_nodes(rows) if getattr(_metadata(node), "bw_donated_idxs", None)]


@contextmanager
def keeping_activations(nodes: list[Any]) -> Iterator[None]:
    """Within this, one backward pass with `retain_graph=True` may go through `nodes`."""
    with ExitStack() as undo:
        # Autograd would refuse a tensor that was written to, but does not see its storage.
        for storage in [tensor.untyped_storage() for node in nodes for tensor in _donated(node)]:
            undo.callback(storage.copy_, storage.clone())
        # Calls of one function share their metadata, so it is changed only after all are copied.
        for metadata in map(_metadata, nodes):
            undo.callback(setattr, metadata, "bw_donated_idxs", metadata.bw_donated_idxs)
            metadata.bw_donated_idxs = []
        yield


def _metadata(node: Any) -> Any:
    """What the compiler knows of a node. None for a node that it did not make."""
    return getattr(getattr(node, "_forward_cls", None), "metadata", None)


def _donated(node: Any) -> list[Tensor]:
    metadata = _metadata(node)
    saved = (*node.saved_tensors, *getattr(node, "_tensors_no_vc_check", ()))
    # The indices are of the backward pass's arguments, where the symbolic sizes come first.
    return [saved[index - metadata.num_symints_saved_for_bw] for index in metadata.bw_donated_idxs]
