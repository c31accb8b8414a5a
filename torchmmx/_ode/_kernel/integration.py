"""Runs a batch through a kernel, one block of members at a time, forwards and then backwards.

The machine code returns after a page of steps. That bounds the memory that it writes, lets a run be
interrupted, and lets a page that found no room be computed again for the backward pass.
"""

from __future__ import annotations

import contextvars
import ctypes
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..accuracy import Accuracy
from ..failures import ILL_POSED, stuck_at
from ..interrupts import poll
from .esdirk import ORDER, Failure, Progress
from .foreign import raise_pending
from .jit import Kernel

_PAGE_BYTES, _LEAST_PAGE_STEPS = 2**20, 16
_TAPE_BYTES = 2**27  # kept for the backward pass of one batch
_BLOCKS_PER_THREAD = 8  # fewer do not repay the start of a thread
_NO_BYTES = ctypes.c_char * 0
_DOUBLE, _CACHE_LINE = 8, 64  # bytes; an entry that straddles two is slower to load

_LEAST_TOLERANCE = 1e-13  # under it, rounding decides
_FIRST_STEP = 1e-2  # of the whole experiment
# Attempts for one member, at the usual tolerance: enough for some hundreds of oscillations.
_USUAL = 1e-6
_MOST_ATTEMPTS, _ATTEMPTS_PER_SEGMENT = 50_000, 100


def aligned(*shape: int) -> np.ndarray:
    """An uninitialised array of doubles that starts on a cache line."""
    size = math.prod(shape)
    buffer = np.empty(size + _CACHE_LINE // _DOUBLE)
    start = -_address(buffer) % _CACHE_LINE // _DOUBLE
    return buffer[start : start + size].reshape(shape)


def _address(array: np.ndarray) -> int:
    """Several times faster than `array.ctypes.data`, and refuses an array with gaps."""
    return ctypes.addressof(_NO_BYTES.from_buffer(array))  # type: ignore[arg-type]


class _Page(NamedTuple):
    """Some steps of one block, and the state from which they can be taken again."""

    state: np.ndarray
    segment: int
    tape: np.ndarray | None
    recorded: int
    next_segment: int


class Blocks:
    """One integration of B members across S segments.

    `inputs` is (B, p + S · 2 (1 + q)), laid out as `Sizes` says. `initial` is z at the first edge,
    (B, columns, n), where the columns are y alone, or y and its p sensitivities.
    """

    def __init__(
        self,
        kernel: Kernel,
        inputs: np.ndarray,
        initial: np.ndarray,
        accuracy: Accuracy,
        taped: bool,
    ) -> None:
        sizes, (self._size, self._columns, n) = kernel.sizes, initial.shape
        self._segments, spare = divmod(inputs.shape[1] - sizes.p, sizes.segment)
        # The machine code checks no bounds. They all follow from these sizes.
        if spare or (len(inputs), n) != (self._size, sizes.n) or self._columns > 1 + sizes.p:
            raise ValueError("the inputs of the integration do not have the sizes of the model")
        self._kernel, self._advance_code, self._taped = kernel, kernel.forward, taped
        self._inputs = self._to_blocks(inputs)
        self._state = self._to_blocks(self._first_state(inputs, initial, accuracy))
        self._ends = aligned(len(self._state), self._segments * self._columns * n, kernel.width)
        record_bytes = sizes.record * self._ends[0, 0].nbytes
        self._page_steps = max(_LEAST_PAGE_STEPS, _PAGE_BYTES // record_bytes)
        self._steps_to_keep = _TAPE_BYTES // record_bytes
        self._pages: list[list[_Page]] = [[] for _ in self._state]
        self._share_out(self._forward)

        progress = self._to_members(self._state[:, : len(Progress)])
        self.failures, self.times = progress[:, Progress.FAILURE], progress[:, Progress.TIME]

    def ends(self) -> np.ndarray:
        """z at the end of each segment, (B, S, columns, n); anything for a member that failed."""
        return self._to_members(self._ends).reshape(self._size, self._segments, self._columns, -1)

    def pull_back(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of ⟨weights, ends⟩ in the inputs and in the initial z."""
        packed = self._to_blocks(weights.reshape(self._size, self._ends.shape[1]))
        gradient = np.zeros_like(self._inputs)
        adjoint = np.zeros((len(packed), self._columns * self._kernel.sizes.n, self._kernel.width))
        reverse = self._kernel.adjoint

        def backward(blocks: range) -> None:
            workspace = aligned(reverse.workspace, self._kernel.width)
            for block in blocks:
                for page in reversed(self._pages[block]):
                    if page.tape is None:
                        page = self._advance(block, page.state.copy(), page.segment, taped=True)
                    assert page.tape is not None
                    arrays = self._inputs[block], adjoint[block], packed[block], page.tape
                    counters = page.next_segment, page.recorded, self._columns
                    _call(reverse, (workspace, *arrays, gradient[block]), counters)

        self._share_out(backward)
        return self._to_members(gradient), self._to_members(adjoint)

    def _first_state(
        self, inputs: np.ndarray, initial: np.ndarray, accuracy: Accuracy
    ) -> np.ndarray:
        sizes, z = self._kernel.sizes, initial.reshape(self._size, -1)
        durations = inputs[:, sizes.p + sizes.drives :: sizes.segment]
        posed = np.isfinite(inputs).all(1) & np.isfinite(z).all(1) & (durations >= 0).all(1)
        state = np.zeros((self._size, sizes.state))
        tolerance = max(accuracy.tolerance, _LEAST_TOLERANCE)
        state[:, Progress.TOLERANCE], state[:, Progress.FLOOR] = tolerance, accuracy.floor
        state[:, Progress.ATTEMPTS_LEFT] = _MOST_ATTEMPTS * (_USUAL / tolerance) ** (1 / ORDER)
        state[:, Progress.ATTEMPTS_LEFT] += _ATTEMPTS_PER_SEGMENT * self._segments
        state[:, Progress.FAILURE] = ~posed * Failure.ILL_POSED.value
        state[:, Progress.TIME] = inputs[:, sizes.p]
        state[:, Progress.NEXT_STEP] = _FIRST_STEP * durations.sum(1)
        parts = state[:, len(Progress) :].reshape(self._size, 3, -1)[..., : z.shape[1]]
        parts[:, 0], parts[:, 1], parts[:, 2] = z, abs(z), np.where(z == 0, 0, np.inf)
        return state

    def _forward(self, blocks: range) -> None:
        for block in blocks:
            state, segment, pages = self._state[block], 0, self._pages[block]
            failures = state[Progress.FAILURE.value]
            while segment < self._segments and not all(failures.tolist()):
                page = self._advance(block, state, segment, self._taped and self._steps_to_keep > 0)
                self._steps_to_keep -= page.recorded
                segment = page.next_segment
                if self._taped:
                    pages.append(page)
            if segment < self._segments:  # no member has a gradient
                pages.clear()

    def _advance(self, block: int, state: np.ndarray, segment: int, taped: bool) -> _Page:
        """One page of steps, which changes `state`."""
        kernel, before = self._kernel, state.copy()
        workspace = aligned(self._advance_code.workspace, kernel.width)
        tape = aligned(self._page_steps if taped else 1, kernel.sizes.record, kernel.width)
        arrays = workspace, self._inputs[block], state, self._ends[block], tape
        counters = segment, 0, self._segments, self._columns, self._page_steps, taped
        next_segment, recorded, *_ = _call(self._advance_code, arrays, counters)
        return _Page(before, segment, tape if taped else None, recorded, next_segment)

    def _share_out(self, work: Callable[[range], None]) -> None:
        count = len(self._state)
        threads = min(torch.get_num_threads(), count // _BLOCKS_PER_THREAD)
        if threads < 2:
            return work(range(count))
        with ThreadPoolExecutor(threads) as pool:
            # Interleaved, since hard members tend to be neighbours.
            shares = [range(first, count, threads) for first in range(threads)]
            for task in [pool.submit(contextvars.copy_context().run, work, s) for s in shares]:
                task.result()

    def _to_blocks(self, table: np.ndarray) -> np.ndarray:
        """(B, entries) as (blocks, entries, lanes). The last member fills the spare lanes."""
        width = self._kernel.width
        members = np.minimum(np.arange(-(-self._size // width) * width), self._size - 1)
        blocks = aligned(len(members) // width, table.shape[1], width)
        blocks[:] = table[members].reshape(len(blocks), width, -1).transpose(0, 2, 1)
        return blocks

    def _to_members(self, blocks: np.ndarray) -> np.ndarray:
        return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])[: self._size]


def _call(
    function: Callable[..., None], arrays: tuple[np.ndarray, ...], counters: tuple[int, ...]
) -> list[int]:
    """Returns the counters as the machine code left them."""
    poll()
    cells = [ctypes.c_int64(counter) for counter in counters]
    function(*map(_address, arrays), *map(ctypes.addressof, cells))
    raise_pending()
    return [cell.value for cell in cells]


class Integration(NamedTuple):
    solution: Tensor  # (B, S + 1, n, columns): z at the edges
    failure: str | None  # why the last member that is NaN failed


def integrate(
    kernel: Kernel,
    accuracy: Accuracy,
    theta: Tensor,
    initial: Tensor,
    edges: Tensor,
    u_start: Tensor,
    u_end: Tensor,
) -> Integration:
    """`initial` is (B, n, columns): [y | S], or y alone. The rest is as in `Engine.solve`."""
    inputs = theta, initial, edges, u_start, u_end
    taped = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    with np.errstate(all="ignore"):
        blocks = _run(kernel, accuracy, taped, *map(_on_host, inputs))
    return Integration(_AtEdges.apply(blocks, *inputs), _why_failed(blocks))


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def _run(kernel: Kernel, accuracy: Accuracy, taped: bool, *arrays: np.ndarray) -> Blocks:
    theta, initial, edges, u_start, u_end = arrays
    drive = [edges[:, :-1, None], u_start, np.diff(edges)[..., None], u_end - u_start]
    inputs = np.concatenate([theta, np.concatenate(drive, 2).reshape(len(theta), -1)], 1)
    return Blocks(kernel, inputs, initial.transpose(0, 2, 1), accuracy, taped)


def _why_failed(blocks: Blocks) -> str | None:
    if not len(failed := blocks.failures.nonzero()[0]):
        return None
    # A member that could not even start says less about the model than one that got stuck.
    stuck = failed[blocks.failures[failed] != Failure.ILL_POSED]
    return stuck_at(blocks.times[stuck[-1]]) if len(stuck) else ILL_POSED


class _AtEdges(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Blocks, theta: Tensor, initial: Tensor, *_: Tensor) -> Tensor:
        ctx.blocks, ctx.parameters = blocks, theta.shape[1]
        z = np.concatenate([_on_host(initial)[:, None], blocks.ends().transpose(0, 1, 3, 2)], 1)
        z[blocks.failures > 0] = np.nan
        return torch.from_numpy(z).to(initial)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        weights, failed = _on_host(given), ctx.blocks.failures > 0
        size, edges, n, _ = weights.shape
        by_inputs, by_initial = ctx.blocks.pull_back(weights[:, 1:].transpose(0, 1, 3, 2))
        with np.errstate(all="ignore"):
            by_initial = by_initial.reshape(size, -1, n).transpose(0, 2, 1) + weights[:, 0]
            by_inputs[failed], by_initial[failed] = 0, 0
            by_segment = by_inputs[:, ctx.parameters :].reshape(size, edges - 1, 2, -1)
            by_start, by_end = by_segment[:, :, 0] - by_segment[:, :, 1], by_segment[:, :, 1]
            by_edges = np.zeros((size, edges))
            by_edges[:, :-1] = by_start[..., 0]
            by_edges[:, 1:] += by_end[..., 0]
        by_theta = by_inputs[:, : ctx.parameters]
        gradients = by_theta, by_initial, by_edges, by_start[..., 1:], by_end[..., 1:]
        return None, *(torch.from_numpy(gradient).to(given) for gradient in gradients)
