"""Progress on the terminal: the bar of ``torchmmx run``, and the table of ``verbose=True``."""

import sys
import time
from typing import Protocol, runtime_checkable

from tqdm import tqdm

from torchmmx._solver import Record

_QUIET = 1.0  # seconds before a stage alone opens the bar, so that a refused call shows none
_REDRAW_TERMINAL = 0.1  # seconds between redraws of the bar, which then looks live
_REDRAW_FILE = 10  # the same where stderr is no terminal, since a log file keeps every redraw
_ROWS_PER_HEADER = 20  # so that a terminal of 24 lines always shows the headings

# The table's columns: heading, field of the record, width and format.
_COLUMNS = (
    ("iter", "iteration", 5, "d"),
    ("worst case", "value", 15, ".7e"),
    ("violation", "violation", 9, ".2e"),
    ("kkt error", "kkt_error", 9, ".2e"),
    ("barrier", "barrier", 8, ".1e"),
    ("penalty", "penalty", 8, ".1e"),
    ("primal", "primal_step", 8, ".1e"),
    ("dual", "dual_step", 8, ".1e"),
    ("max", "maximizers", 4, "d"),
    ("f calls", "f_calls", 7, "d"),
)


@runtime_checkable
class ShowsStages(Protocol):
    """A callback that a design run also tells, many times a second, what it is doing."""

    def show_stage(self, stage: str) -> None: ...


class ProgressBar:
    """A callback that shows the stage, iteration, worst case, KKT error and violation on stderr."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._stage = ""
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
        """The bar, which opens on first use so that a resumed run can start it at `iteration`."""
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


class IterationTable:
    """A callback that prints one row per iteration, ending in the letters of its special steps."""

    def __init__(self) -> None:
        self._rows = 0

    def __call__(self, record: Record) -> None:
        if self._rows % _ROWS_PER_HEADER == 0:
            _print(" ".join(heading.rjust(width) for heading, _, width, _ in _COLUMNS))
        cells = [f"{getattr(record, field):{width}{kind}}" for _, field, width, kind in _COLUMNS]
        _print(" ".join([*cells, record.event]).rstrip())
        self._rows += 1


def _print(line: str) -> None:
    tqdm.write(line)  # keeps clear of any progress bar
    sys.stdout.flush()
