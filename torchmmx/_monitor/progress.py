"""The progress bar of ``torchmmx run``."""

import sys

from tqdm import tqdm

from torchmmx._solver.record import Record


class ProgressBar:
    """A callback that shows the iteration, worst case, KKT error and violation on stderr."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._bar: tqdm | None = None

    def __call__(self, record: Record) -> None:
        figures = (
            f"worst case {record.value:.6g}, KKT {record.kkt_error:.1e}, "
            f"violation {record.violation:.1e}"
        )
        if self._bar is None:
            # Opened late: a refused call shows no bar, and a resumed run counts on from its place.
            self._bar = tqdm(
                desc=self._label,
                initial=record.iteration,
                postfix=figures,
                miniters=0,
                mininterval=0.1 if sys.stderr.isatty() else 10,  # spares a log file
                dynamic_ncols=True,
            )
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update(record.iteration - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
