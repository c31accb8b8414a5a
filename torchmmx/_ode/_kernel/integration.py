"""Runs a batch through a kernel as one differentiable torch function, on the host and in float64.

The members go in blocks, one in each lane. The machine code returns after a *page* of steps. That
bounds the memory that it writes, and lets a run be interrupted. It also gives checkpoints: a page
for whose tape there was no room is computed again in the backward pass.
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
from .esdirk import ORDER, Failure, StateSlot
from .foreign import raise_pending
from .jit import Kernel

_PAGE_BYTES = 2**20  # of tape in one call of the machine code
_LEAST_PAGE_STEPS = 16  # so that a large model still does some work in each call
_TAPE_BYTES = 2**27  # kept for the backward pass of one batch
_BLOCKS_PER_THREAD = 8  # fewer do not repay the start of a thread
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


class _Page(NamedTuple):
    """Some steps of one block, and the checkpoint from which they can be taken again."""

    state: np.ndarray  # before the steps
    segment: int  # likewise
    tape: np.ndarray | None  # None if it was not kept
    recorded: int  # steps on the tape
    next_segment: int  # after the steps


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
        self._state = self._to_blocks(self._first_state(inputs, initial, accuracy))
        self._ends = aligned(len(self._state), self._segments * self._columns * n, kernel.width)
        record_bytes = sizes.record * kernel.width * _DOUBLE_BYTES
        self._page_steps = max(_LEAST_PAGE_STEPS, _PAGE_BYTES // record_bytes)
        self._tape_room = _TAPE_BYTES // record_bytes  # steps that may still be kept
        self._pages: list[list[_Page]] = [[] for _ in self._state]
        self._on_threads(self._forward)

        slots = self._to_members(self._state[:, : len(StateSlot)])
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

        def backward(blocks: range) -> None:
            workspace = aligned(adjoint_code.workspace, self._kernel.width)
            for block in blocks:
                for page in reversed(self._pages[block]):
                    if page.tape is None:
                        page = self._advance(block, page.state.copy(), page.segment, taped=True)
                    assert page.tape is not None
                    # In the order that `write_adjoint` lists.
                    arrays = self._inputs[block], adjoint[block], weights[block], page.tape
                    counters = page.next_segment, page.recorded, self._columns
                    _call(adjoint_code, (workspace, *arrays, gradient[block]), counters)

        self._on_threads(backward)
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

    def _forward(self, blocks: range) -> None:
        for block in blocks:
            state, pages = self._state[block], self._pages[block]
            failures = state[StateSlot.FAILURE.value]  # a view, which the machine code updates
            segment = 0
            while segment < self._segments and not all(failures.tolist()):
                page = self._advance(block, state, segment, self._taped and self._tape_room > 0)
                self._tape_room -= page.recorded
                segment = page.next_segment
                if self._taped:
                    pages.append(page)
            if segment < self._segments:  # all its members failed, so none has a gradient
                pages.clear()

    def _advance(self, block: int, state: np.ndarray, segment: int, taped: bool) -> _Page:
        """Take one page of steps, which changes `state`."""
        kernel = self._kernel
        before = state.copy()
        workspace = aligned(self._forward_code.workspace, kernel.width)
        tape = aligned(self._page_steps if taped else 1, kernel.sizes.record, kernel.width)
        # In the order that `write_forward` lists.
        arrays = workspace, self._inputs[block], state, self._ends[block], tape
        counters = segment, 0, self._segments, self._columns, self._page_steps, taped
        next_segment, recorded, *_ = _call(self._forward_code, arrays, counters)
        return _Page(before, segment, tape if taped else None, recorded, next_segment)

    def _on_threads(self, work: Callable[[range], None]) -> None:
        """Run `work` on the indices of all blocks, on up to as many threads as torch has."""
        count = len(self._state)
        threads = min(torch.get_num_threads(), count // _BLOCKS_PER_THREAD)
        if threads < 2:
            work(range(count))
            return
        with ThreadPoolExecutor(threads) as pool:
            # Interleaved, since hard members tend to be neighbours.
            shares = [range(first, count, threads) for first in range(threads)]
            # A copy of the context gives each thread the check that `poll` runs.
            tasks = [pool.submit(contextvars.copy_context().run, work, share) for share in shares]
            for task in tasks:
                task.result()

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
