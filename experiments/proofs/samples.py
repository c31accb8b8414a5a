"""torch's own catalogue of operations, as functions of one float64 vector that a tracer can take.

`op_db` is what torch tests itself with: some 700 operations, each with sample arguments. Nothing
here is particular to proofs, so any tracer's catalogue can choose and convert its samples with it.
"""

import itertools
import random
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

WHOLE = (torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
DTYPES = (torch.float64, torch.float32, torch.complex128, *WHOLE)

_LOOKED_AT = 40  # of an operation's samples; some have hundreds
_MOST_ENTRIES = 700  # in the tensors of one sample
_MOST_IF_NONE = 10_000  # for one sample of an operation that has none as small as that


@dataclass(frozen=True)
class Case:
    """An operation on one sample. `function(point)` gives the sample's results, flat in float64.

    A complex number takes two entries. A whole argument is the floor of its entries of the point,
    and a mask is true where they exceed 1, so both stay as they are for moves of less than 1/2.
    `function(point, first_only=True)` leaves out further results, such as a maximum's indices.
    """

    name: str
    dtype: torch.dtype
    function: Callable[..., Tensor]
    point: Tensor
    precision: torch.dtype  # the coarsest floating-point dtype of the results, or else float64


def operations():
    """All of `op_db`, but those whose result is uninitialised memory, which nothing can predict."""
    with warnings.catch_warnings(), torch.random.fork_rng():
        warnings.simplefilter("ignore")
        with torch.backends.__allow_nonbracketed_mutation():  # The import would forbid it for good.
            from torch.testing._internal.common_methods_invocations import op_db
    return [op for op in op_db if "empty" not in op.name]


def name_of(op) -> str:
    return f"{op.name}.{op.variant_test_name}".rstrip(".")


def cases(op, dtype: torch.dtype, count: int, seed: int = 0) -> Iterator[Case]:
    """Up to `count` samples, drawn from those that are small and that torch itself can run.

    In every other case all the tensors of that dtype vary, and in the rest only the first.
    """
    if dtype not in op.supported_dtypes("cpu"):
        return
    own_seed = zlib.crc32(f"{name_of(op)} {dtype} {seed}".encode())
    with torch.random.fork_rng():
        torch.default_generator.manual_seed(own_seed)
        samples = list(itertools.islice(op.sample_inputs("cpu", dtype, set_seed=False), _LOOKED_AT))
    random.Random(own_seed).shuffle(samples)
    for most, wanted in ((_MOST_ENTRIES, count), (_MOST_IF_NONE, 1)):
        converted = (_case(op, dtype, each, k % 2 == 0, most) for k, each in enumerate(samples))
        if chosen := list(itertools.islice(filter(None, converted), wanted)):
            yield from chosen
            return


def _case(op, dtype, sample, all_vary, most_entries):
    leaves, layout = tree_flatten((sample.input, sample.args, sample.kwargs))
    tensors = {k: x for k, x in enumerate(leaves) if isinstance(x, Tensor)}
    varying = [
        k
        for k, x in tensors.items()
        if x.dtype == dtype and x.layout == torch.strided and x.numel()
    ]
    if not varying or sum(x.numel() for x in tensors.values()) > most_entries:
        return None
    # Where the dtype is that of indices, the later tensors may be indices, which must stay valid.
    varying = varying if all_vary and dtype not in (torch.int32, torch.int64) else varying[:1]
    parts = [_flat(leaves[k]) + (0.5 if dtype in WHOLE else 0) for k in varying]

    def results_at(v):
        arguments = [x.clone() if isinstance(x, Tensor) else x for x in leaves]
        for k, part in zip(varying, v.split([len(part) for part in parts]), strict=True):
            arguments[k] = _converted(part, dtype).view(leaves[k].shape)
        first, args, kwargs = tree_unflatten(arguments, layout)
        return tree_leaves(op(first, *args, **kwargs))

    def function(v, first_only=False):
        results = results_at(v)[: 1 if first_only else None]
        return torch.cat(
            [_flat(x) for x in results if isinstance(x, Tensor | int | float | complex)]
        )

    point = torch.cat(parts).detach()
    try:
        with torch.random.fork_rng():
            dtypes = {x.dtype for x in results_at(point) if isinstance(x, Tensor)}
            is_usable = len(function(point)) > 0 and bool(point.isfinite().all())
    except Exception:
        return None
    inexact = [each for each in dtypes if each.is_floating_point or each.is_complex]
    precision = max([torch.float64, *inexact], key=lambda each: torch.finfo(each).eps)
    return Case(name_of(op), dtype, function, point, precision) if is_usable else None


def _flat(x):
    if not isinstance(x, Tensor):
        x = torch.tensor(x, dtype=torch.complex128 if isinstance(x, complex) else torch.float64)
    x = x if x.layout == torch.strided else x.to_dense()
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).double().flatten()


def _converted(part, dtype):
    if dtype.is_complex:
        return torch.view_as_complex(part.view(-1, 2).clone()).to(dtype)
    if dtype == torch.bool:
        return part > 1
    return (part.floor() if dtype in WHOLE else part).to(dtype, copy=True)
