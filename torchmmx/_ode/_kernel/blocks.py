"""Runs a batch through a kernel, one block of members at a time, forwards and then backwards.

The machine code returns after a page of steps. That bounds the memory that it writes, lets a run be
interrupted, and lets a page that found no room be computed again for the backward pass.
"""

import contextvars
import ctypes
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch

from ..floors import Accuracy
from ..interrupts import poll
from .cache import Kernel
from .foreign import raise_pending
from .storage import Failure, Progress
from .tableau import ORDER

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
