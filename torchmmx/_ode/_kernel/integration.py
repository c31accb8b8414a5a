"""Runs a batch through a kernel as one differentiable torch function, on the host and in float64.

The members go in blocks, one in each lane. The machine code works through a range of blocks, and
returns after a *page* of steps. That bounds the memory that it writes, and lets a run be
interrupted. It also gives checkpoints: a page for whose tape there was no room is computed again in
the backward pass.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmmx._threads import share_out, thread_count

from ..accuracy import Accuracy
from ..failures import ILL_POSED, stuck_at
from ..interrupts import poll
from .esdirk import ORDER, Failure, StateSlot
from .foreign import raise_pending
from .jit import Kernel

_PAGE_BYTES = 2**20  # of tape in one call of the machine code
_LEAST_PAGE_STEPS = 16  # so that a large model still does some work in each call
_TAPE_BYTES = 2**27  # kept for the backward pass of one batch
_BLOCKS_PER_THREAD = 8  # fewer do not repay the start of a thread
_RANGES_PER_THREAD = 4  # so that a thread with easy members takes over work from the others
_DOUBLE_BYTES = 8
_CACHE_LINE_BYTES = 64  # an entry that straddles two lines is slower to load
_EMPTY_C_ARRAY = ctypes.c_char * 0  # a type that can be laid over any buffer, to get its address

_LEAST_TOLERANCE = 1e-13  # under it, rounding errors dominate
_FIRST_STEP = 1e-2  # of the whole experiment; the error control soon corrects it
# Attempted steps for one member at the usual tolerance: enough for some hundreds of oscillations.
_MOST_ATTEMPTS = 50_000
_USUAL_TOLERANCE = 1e-6  # at another, the attempts scale as the number of steps would
_ATTEMPTS_PER_SEGMENT = 100  # in addition, since the controls may jump at every edge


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
        packed = _packed(*map(_on_host, (theta, edges, u_start, u_end)))
        blocks = Blocks(kernel, packed, _on_host(initial).transpose(0, 2, 1), accuracy, taped)
    return Integration(_KernelSolution.apply(blocks, *inputs), _why_failed(blocks))


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def _packed(
    theta: np.ndarray, edges: np.ndarray, u_start: np.ndarray, u_end: np.ndarray
) -> np.ndarray:
    """The kernel's inputs, with a row for each member, laid out as `BufferSizes` describes."""
    drive_and_change = [edges[:, :-1, None], u_start, np.diff(edges)[..., None], u_end - u_start]
    segments = np.concatenate(drive_and_change, 2).reshape(len(theta), -1)
    return np.concatenate([theta, segments], 1)


def _unpacked_gradient(by_inputs: np.ndarray, p: int, segments: int) -> tuple[np.ndarray, ...]:
    """The gradients in the four arguments of `_packed`, from that in its result."""
    by_segment = by_inputs[:, p:].reshape(len(by_inputs), segments, 2, -1)
    by_drive, by_change = by_segment[:, :, 0], by_segment[:, :, 1]
    # The change is the drive at the segment's end less that at its start.
    by_start, by_end = by_drive - by_change, by_change
    by_edges = np.zeros((len(by_inputs), segments + 1))
    by_edges[:, :-1] = by_start[..., 0]
    by_edges[:, 1:] += by_end[..., 0]
    return by_inputs[:, :p], by_edges, by_start[..., 1:], by_end[..., 1:]


def _why_failed(blocks: Blocks) -> str | None:
    failed = blocks.failures.nonzero()[0]
    if not len(failed):
        return None
    # A member that could not even start says less about the model than one that got stuck.
    stuck = failed[blocks.failures[failed] != Failure.ILL_POSED]
    return stuck_at(blocks.times[stuck[-1]]) if len(stuck) else ILL_POSED


class _KernelSolution(torch.autograd.Function):
    """Attaches the solution that `blocks` has computed to the tensors of `integrate`."""

    @staticmethod
    def forward(ctx: Any, blocks: Blocks, theta: Tensor, initial: Tensor, *_: Tensor) -> Tensor:
        ctx.blocks = blocks
        ctx.p = theta.shape[1]
        z = np.concatenate([_on_host(initial)[:, None], blocks.ends().transpose(0, 1, 3, 2)], 1)
        z[blocks.failures > 0] = np.nan
        return torch.from_numpy(z).to(initial)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_solution: Tensor) -> tuple[Tensor | None, ...]:
        weights = _on_host(by_solution)
        size, edges, n, _ = weights.shape
        by_inputs, by_initial = ctx.blocks.pull_back(weights[:, 1:].transpose(0, 1, 3, 2))
        with np.errstate(all="ignore"):
            by_initial = by_initial.reshape(size, -1, n).transpose(0, 2, 1) + weights[:, 0]
            failed = ctx.blocks.failures > 0
            by_inputs[failed] = 0
            by_initial[failed] = 0
            by_theta, *by_course = _unpacked_gradient(by_inputs, ctx.p, edges - 1)
        gradients = by_theta, by_initial, *by_course
        return None, *(torch.from_numpy(gradient).to(by_solution) for gradient in gradients)


class _Place(NamedTuple):
    block: int
    segment: int


class _Page(NamedTuple):
    """Some steps, and the checkpoint from which they can be taken again."""

    first: _Place  # before the steps
    state: np.ndarray  # of that block
    last: _Place  # after the steps
    tape: np.ndarray | None  # None if it was not kept
    recorded: int  # steps on the tape


class Blocks:
    """One integration of B members across S segments, which runs as this is constructed.

    `inputs` is (B, p + S · 2 (1 + q)), laid out as `BufferSizes` describes. `initial` is z at the
    first edge, (B, columns, n), where the columns are y alone, or y and its p sensitivities. Only a
    `taped` integration has gradients. `failures` and `times`, both (B,), say how and when each
    member ended.
    """

    def __init__(
        self,
        kernel: Kernel,
        inputs: np.ndarray,
        initial: np.ndarray,
        accuracy: Accuracy,
        taped: bool,
    ) -> None:
        sizes = kernel.sizes
        self._size, self._columns, n = initial.shape
        self._segments, spare = divmod(inputs.shape[1] - sizes.p, sizes.segment)
        # The machine code checks no bounds. They all follow from these sizes.
        if spare or (len(inputs), n) != (self._size, sizes.n) or self._columns > 1 + sizes.p:
            raise ValueError("the inputs of the integration do not have the sizes of the model")
        self._kernel = kernel
        self._forward_code = kernel.forward  # compiled here, before any thread starts
        self._taped = taped
        self._inputs = self._to_blocks(inputs)
        self._first_states = self._to_blocks(self._first_state(inputs, initial, accuracy))
        self._ends = aligned(len(self._inputs), self._segments * self._columns * n, kernel.width)
        record_bytes = sizes.record * kernel.width * _DOUBLE_BYTES
        self._page_steps = max(_LEAST_PAGE_STEPS, _PAGE_BYTES // record_bytes)
        self._tape_room = _TAPE_BYTES // record_bytes  # steps that may still be kept
        self._threads = max(1, min(thread_count(), len(self._inputs) // _BLOCKS_PER_THREAD))
        self._pages: dict[range, list[_Page]] = {blocks: [] for blocks in self._ranges()}
        states = aligned(*self._first_states.shape)
        states[:] = self._first_states
        share_out([self._forward(states, blocks) for blocks in self._pages], self._threads)

        slots = self._to_members(states[:, : len(StateSlot)])
        self.failures = slots[:, StateSlot.FAILURE]
        self.times = slots[:, StateSlot.TIME]

    def ends(self) -> np.ndarray:
        """z at the end of each segment, (B, S, columns, n); anything for a member that failed."""
        return self._to_members(self._ends).reshape(self._size, self._segments, self._columns, -1)

    def pull_back(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of ⟨weights, ends⟩ in the inputs and in the initial z, a row a member."""
        weights = self._to_blocks(weights.reshape(self._size, self._ends.shape[1]))
        gradient = np.zeros_like(self._inputs)
        entries = 1 + self._columns * self._kernel.sizes.n  # π and λ
        adjoint = np.zeros((len(weights), entries, self._kernel.width))
        adjoint_code = self._kernel.adjoint

        def backward(blocks: range) -> Iterator[None]:
            workspace = aligned(adjoint_code.workspace, self._kernel.width)
            for page in reversed(self._pages[blocks]):
                if page.tape is None:
                    page = self._retaken(page, blocks)
                assert page.tape is not None
                # No block lies past the range's end, so that place counts as the end of its last.
                last = min(page.last, _Place(blocks[-1], self._segments))
                # In the order that `write_adjoint` lists.
                arrays = workspace, self._inputs, adjoint, weights, page.tape, gradient
                _call(adjoint_code, arrays, (*last, page.recorded, self._segments, self._columns))
                yield

        share_out([backward(blocks) for blocks in self._pages], self._threads)
        return self._to_members(gradient), self._to_members(adjoint)[:, 1:]

    def _first_state(
        self, inputs: np.ndarray, initial: np.ndarray, accuracy: Accuracy
    ) -> np.ndarray:
        """The state at the first edge, with a row for each member."""
        sizes = self._kernel.sizes
        z = initial.reshape(self._size, -1)
        durations = inputs[:, sizes.p + sizes.drives :: sizes.segment]
        well_posed = np.isfinite(inputs).all(1) & np.isfinite(z).all(1) & (durations >= 0).all(1)
        tolerance = max(accuracy.tolerance, _LEAST_TOLERANCE)
        attempts = _MOST_ATTEMPTS * (_USUAL_TOLERANCE / tolerance) ** (1 / ORDER)

        state = np.zeros((self._size, sizes.state))
        state[:, StateSlot.TOLERANCE] = tolerance
        state[:, StateSlot.FLOOR] = accuracy.floor
        state[:, StateSlot.ATTEMPTS_LEFT] = attempts + _ATTEMPTS_PER_SEGMENT * self._segments
        state[:, StateSlot.FAILURE] = ~well_posed * Failure.ILL_POSED.value
        state[:, StateSlot.TIME] = inputs[:, sizes.p]
        state[:, StateSlot.NEXT_STEP] = _FIRST_STEP * durations.sum(1)
        rest = state[:, len(StateSlot) :].reshape(self._size, 3, -1)[..., : z.shape[1]]
        rest[:, 0] = z
        rest[:, 1] = abs(z)  # the peaks
        rest[:, 2] = np.where(z == 0, 0, np.inf)  # the ages
        return state

    def _ranges(self) -> Iterator[range]:
        """The blocks, in the portions that threads take."""
        blocks = len(self._inputs)
        count = min(blocks, 1 if self._threads == 1 else self._threads * _RANGES_PER_THREAD)
        for first, stop in pairwise(blocks * number // count for number in range(count + 1)):
            yield range(first, stop)

    def _forward(self, states: np.ndarray, blocks: range) -> Iterator[None]:
        place = _Place(blocks.start, 0)
        while place.block < blocks.stop:
            page = self._advance(states, place, blocks, self._taped and self._tape_room > 0)
            self._tape_room -= page.recorded
            place = page.last
            if self._taped:
                self._pages[blocks].append(page)
            yield

    def _retaken(self, page: _Page, blocks: range) -> _Page:
        """The same page with its tape."""
        states = aligned(*self._first_states.shape)
        later = slice(page.first.block + 1, page.last.block + 1)
        states[page.first.block], states[later] = page.state, self._first_states[later]
        return self._advance(states, page.first, blocks, taped=True)

    def _advance(self, states: np.ndarray, first: _Place, blocks: range, taped: bool) -> _Page:
        """Take one page of steps, which changes `states`."""
        kernel = self._kernel
        before = states[first.block].copy()
        workspace = aligned(self._forward_code.workspace, kernel.width)
        tape = aligned(self._page_steps if taped else 1, kernel.sizes.record, kernel.width)
        # In the order that `write_forward` lists.
        arrays = workspace, self._inputs, states, self._ends, tape
        counters = *first, 0, blocks.stop, self._segments, self._columns, self._page_steps, taped
        block, segment, recorded, *_ = _call(self._forward_code, arrays, counters)
        return _Page(first, before, _Place(block, segment), tape if taped else None, recorded)

    def _to_blocks(self, table: np.ndarray) -> np.ndarray:
        """(B, entries) as (blocks, entries, lanes). The last member fills the spare lanes."""
        width = self._kernel.width
        count = math.ceil(self._size / width)
        members = np.minimum(np.arange(count * width), self._size - 1)
        blocks = aligned(count, table.shape[1], width)
        blocks[:] = table[members].reshape(count, width, -1).transpose(0, 2, 1)
        return blocks

    def _to_members(self, blocks: np.ndarray) -> np.ndarray:
        return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])[: self._size]


def aligned(*shape: int) -> np.ndarray:
    """An uninitialised array of doubles that starts on a cache line."""
    size = math.prod(shape)
    buffer = np.empty(size + _CACHE_LINE_BYTES // _DOUBLE_BYTES)
    start = -_address(buffer) % _CACHE_LINE_BYTES // _DOUBLE_BYTES
    return buffer[start : start + size].reshape(shape)


def _address(array: np.ndarray) -> int:
    """Several times faster than `array.ctypes.data`, and refuses an array with gaps."""
    return ctypes.addressof(_EMPTY_C_ARRAY.from_buffer(array))  # type: ignore[arg-type]


def _call(
    function: Callable[..., None], arrays: tuple[np.ndarray, ...], counters: tuple[int, ...]
) -> list[int]:
    """Call machine code with pointers to all these. Returns the counters as it left them."""
    poll()
    cells = [ctypes.c_int64(counter) for counter in counters]
    function(*map(_address, arrays), *map(ctypes.addressof, cells))
    raise_pending()
    return [cell.value for cell in cells]
