"""The iteration table that ``verbose=True`` prints."""

import sys

from tqdm import tqdm

from torchmmx._solver import Record

ROWS_PER_HEADER = 20

# Heading, field of the record, width and format.
COLUMNS = (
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


class IterationTable:
    """A callback that prints one row per iteration, ending in the letters of its special steps."""

    def __init__(self) -> None:
        self._rows = 0

    def __call__(self, record: Record) -> None:
        if self._rows % ROWS_PER_HEADER == 0:
            _print(" ".join(heading.rjust(width) for heading, _, width, _ in COLUMNS))
        cells = [f"{getattr(record, field):{width}{kind}}" for _, field, width, kind in COLUMNS]
        _print(" ".join([*cells, record.event]).rstrip())
        self._rows += 1


def _print(line: str) -> None:
    tqdm.write(line)  # keeps clear of any progress bar
    sys.stdout.flush()
