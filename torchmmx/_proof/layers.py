"""Formulas in simpler operations, for the layers of networks that torch does not take apart.

Each gets its operation's arguments as torch's dispatcher passes them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import linear, pad
from torch.utils._python_dispatch import _disable_current_modes

_LSTM = 2  # oneDNN's number for this kind of recurrent layer


def _per_axis(axes: int, *options: Sequence[int]) -> list[list[int]]:
    """A single number stands for every axis."""
    return [list(option) * (axes // len(option)) for option in options]


def _windows(
    x: Tensor, size: Sequence[int], stride: Sequence[int], dilation: Sequence[int]
) -> Tensor:
    """(..., *space) as (..., *positions, *size)."""
    for length, step, gap in zip(size, stride, dilation, strict=True):
        x = x.unfold(-len(size), gap * (length - 1) + 1, step)[..., ::gap]
    return x


def _padded(x: Tensor, before: Sequence[int], after: Sequence[int], value: float = 0) -> Tensor:
    pairs = reversed(list(zip(before, after, strict=True)))
    return pad(x, [side for pair in pairs for side in pair], value=value)


def convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *geometry: Sequence[int]) -> Tensor:
    """A matrix product of the kernels with the patches of x, which is (batch, channels, *space).

    A transposed convolution is a plain one with the kernels flipped, on x spread out by zeros.
    """
    stride, padding, dilation, transposed, extra, groups = geometry
    axes, size = x.ndim - 2, weight.shape[2:]
    stride, padding, dilation, extra = _per_axis(axes, stride, padding, dilation, extra)
    if transposed:
        x, stride = _spread(x, stride), [1] * axes
        padding = [gap * (n - 1) - p for gap, n, p in zip(dilation, size, padding, strict=True)]
        by_output = weight.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
        weight = by_output.flip(list(range(2, 2 + axes)))
    after = [p + e for p, e in zip(padding, extra, strict=True)] if transposed else padding
    x = _windows(_padded(x, padding, after), size, stride, dilation)
    positions = x.shape[2 : 2 + axes]  # x is now (batch, channels, *positions, *kernel)
    grouped = x.unflatten(1, (groups, -1)).movedim(2, 2 + axes)
    patches = grouped.flatten(2 + axes).flatten(2, -2)  # (batch, groups, positions, patch)
    kernels = weight.flatten(1).unflatten(0, (groups, -1))  # (groups, outputs, patch)
    result = (kernels @ patches.mT).reshape(len(x), -1, *positions)
    return result if bias is None else result + bias.view(-1, *[1] * axes)


def _spread(x: Tensor, stride: Sequence[int]) -> Tensor:
    """x, (batch, channels, *space), with stride - 1 zeros between its neighbours."""
    space = [(n - 1) * step + 1 for n, step in zip(x.shape[2:], stride, strict=True)]
    spread = x.new_zeros(*x.shape[:2], *space)
    spread[tuple(slice(None, None, step) for step in (1, 1, *stride))] = x
    return spread


def _pooled(x: Tensor, shape: Sequence[int], geometry: list[list[int]], fill: float) -> Tensor:
    """The window of each entry of a pooling's result of this shape, along a last dimension."""
    size, stride, padding, dilation = geometry
    # In ceil mode the last window may reach beyond the padding, by less than a stride.
    after = [p + step for p, step in zip(padding, stride, strict=True)]
    windows = _windows(_padded(x, padding, after, fill), size, stride, dilation)
    return windows[tuple(map(slice, shape))].flatten(-len(size))


def average_pool(
    axes: int,
    x: Tensor,
    size: list[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    *options: int | None,
) -> Tensor:
    """Each window's sum over its divisor, which shows in what torch's pooling makes of ones."""
    pool = getattr(torch.ops.aten, f"avg_pool{axes}d")
    geometry = _per_axis(axes, size, stride or size, padding, [1])
    with _disable_current_modes():
        ones = torch.ones_like(x, dtype=torch.float64)
        means = pool(ones, *geometry[:3], *options)
        divisors = (_pooled(ones, means.shape, geometry, 0).sum(-1) / means).round()
    return _pooled(x, means.shape, geometry, 0).sum(-1) / divisors


def max_pool(
    axes: int,
    x: Tensor,
    size: list[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    dilation: Sequence[int] = (1,),
    ceil_mode: bool = False,
) -> Tensor:
    """The values alone. The indices have no enclosure."""
    pool = getattr(torch.ops.aten, f"max_pool{axes}d_with_indices")
    geometry = _per_axis(axes, size, stride or size, padding, dilation)
    with _disable_current_modes():
        shape = pool(x, *geometry, ceil_mode)[0].shape
    return _pooled(x, shape, geometry, -math.inf).amax(-1)


def adaptive_max_pool(x: Tensor, size: Sequence[int]) -> Tensor:
    """The values alone, one axis at a time. Windows are equal shares, rounded outwards."""
    for axis, count in enumerate(size, -len(size)):
        length = x.shape[axis]
        ends = [(k * length // count, math.ceil((k + 1) * length / count)) for k in range(count)]
        x = torch.stack([x.narrow(axis, a, b - a).amax(axis) for a, b in ends], axis)
    return x


def lstm(x: Tensor, *args: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One layer in one direction, as torch hands it to oneDNN in float32. x is (time, batch, n)."""
    input_weight, hidden_weight, input_bias, hidden_bias, hidden, cell = args[:6]
    reverse, batch_sizes, mode, _, _, has_biases = args[6:12]
    if mode != _LSTM or batch_sizes:
        raise NotImplementedError
    inputs = linear(x, input_weight, input_bias + hidden_bias if has_biases else None)
    outputs = []
    for step in (inputs.flip(0) if reverse else inputs).unbind():
        enter, forget, candidate, leave = (step + linear(hidden, hidden_weight)).chunk(4, -1)
        cell = forget.sigmoid() * cell + enter.sigmoid() * candidate.tanh()
        hidden = leave.sigmoid() * cell.tanh()
        outputs.append(hidden)
    return torch.stack(outputs[::-1] if reverse else outputs), hidden, cell
