"""The progress bar of ``torchmmx run``."""

import sys
import time
from typing import Protocol, runtime_checkable

from tqdm import tqdm

from torchmmx._solver import Record

_QUIET = 1.0  # seconds before a stage alone opens the bar, so that a refused call shows none
_REDRAW_TERMINAL, _REDRAW_FILE = 0.1, 10  # seconds; a log file keeps every redraw


@runtime_checkable
class ShowsStages(Protocol):
    """A callback that a design run also tells, many times a second, what it is doing."""

    def show_stage(self, stage: str) -> None: ...


class ProgressBar:
    """A callback that shows the stage, iteration, worst case, KKT error and violation on stderr."""

    def __init__(self, label: str) -> None:
        self._label, self._stage = label, ""
        self._bar: tqdm | None = None
        self._made = time.monotonic()

    def __call__(self, record: Record) -> None:
        figures = (
            f"worst case {record.value:.6g}, KKT {record.kkt_error:.1e}, "
            f"violation {record.violation:.1e}"
        )
        bar = self._opened(record.iteration, figures)
        bar.set_postfix_str(figures, refresh=False)
        bar.update(record.iteration - bar.n)

    def show_stage(self, stage: str) -> None:
        self._stage = stage
        if self._bar is not None or time.monotonic() - self._made > _QUIET:
            bar = self._opened(0, "")
            bar.set_description_str(self._title(), refresh=False)
            bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _title(self) -> str:
        return f"{self._label}, {self._stage}" if self._stage else self._label

    def _opened(self, iteration: int, figures: str) -> tqdm:
        """Opened late, so that a resumed run counts on from its place."""
        if self._bar is None:
            self._bar = tqdm(
                desc=self._title(),
                initial=iteration,
                postfix=figures,
                miniters=0,
                mininterval=_REDRAW_TERMINAL if sys.stderr.isatty() else _REDRAW_FILE,
                dynamic_ncols=True,
            )
        return self._bar
