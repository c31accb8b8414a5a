"""What can be shown about device handling without a GPU."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

WAITING_OPS = {"_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors", "masked_select"}


class _NoMeta(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves((args, kwargs, result)):
            if isinstance(leaf, torch.Tensor) and leaf.is_meta:
                raise AssertionError(f"{func} met a tensor made without the problem's device")
        return result


@contextmanager
def strict_device():
    """Fail on any tensor that is made on the default device. Build the inputs beforehand."""
    with torch.device("meta"), _NoMeta():
        yield


class HostReads:
    count = 0


class _CountOps(TorchDispatchMode):
    def __init__(self, reads):
        super().__init__()
        self.reads = reads

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masks = name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.reads.count += name in WAITING_OPS or masks
        return func(*args, **(kwargs or {}))


class _CountCopies(TorchFunctionMode):
    def __init__(self, reads):
        super().__init__()
        self.reads = reads

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.reads.count += getattr(func, "__name__", "") in ("tolist", "numpy", "cpu")
        return func(*args, **(kwargs or {}))


@contextmanager
def count_host_reads():
    """Count, in `.count`, the operations that would make the host wait for a GPU."""
    reads = HostReads()
    with _CountCopies(reads), _CountOps(reads):
        yield reads
