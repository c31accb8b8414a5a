"""The records of a run's stages as one numbered stream, for TensorBoard and callbacks."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from torchmmx._monitor import Board, IterationTable, ShowsStages, as_callbacks, asks_to_stop
from torchmmx._solver import Record
from torchmmx._text import show

from .._describe import as_design
from .._problem import Study
from .result import Result

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

LogDir: TypeAlias = "str | os.PathLike[str] | SummaryWriter | None"


class RunReporter:
    """The callback of every solve, which passes its records on in the user's terms.

    `history` holds the records of the solves before the current one.
    """

    def __init__(
        self,
        study: Study,
        callbacks: Sequence[Callable[[Record], object]] | None,
        verbose: bool,
        log_dir: LogDir,
        hparams: Mapping[str, object],
    ) -> None:
        self.study = study
        self.verbose = verbose
        self.log_dir = log_dir
        self.hparams = hparams
        self.callbacks = as_callbacks(callbacks)
        if verbose:
            self.callbacks = [IterationTable(), *self.callbacks]
        given: Sequence[object] = self.callbacks
        self._displays = [each for each in given if isinstance(each, ShowsStages)]
        self._board: Board | None = None
        self.history: list[Record] = []
        self.planned = 0  # the number of stages
        self._number = 0  # of the present stage
        self._stage = ""  # its description

    def __call__(self, record: Record) -> bool:
        """Pass on a record, with x as a design. Whether a callback asks to stop the run."""
        assert record.points is not None and record.values is not None
        study = self.study
        designs = tuple(map(as_design, study.layout.unpack(record.x[None])))
        values = [study.criterion.reported(value) for value in record.values.tolist()]
        record = replace(
            self._continued(record),
            x=designs if study.several else designs[0],
            points=record.points[:, : len(study.names)],
            values=record.values.new_tensor(values),
        )
        if self.log_dir is not None:
            self._opened(record.iteration)(record)
        return asks_to_stop(self.callbacks, record)

    def enter(self, stage: str, new: bool = True) -> None:
        """Name what the run does now. Unless it is `new`, it is part of the present stage."""
        self._number += new
        self._stage = f"stage {self._number}/{self.planned} ({stage})"
        self.pulse()

    def pulse(self) -> None:
        """Keep the displays alive between records."""
        for display in self._displays:
            display.show_stage(self._stage)

    def extend(self, records: Sequence[Record]) -> None:
        """Add the records of a finished solve or round to `history`."""
        self.history += [self._continued(record) for record in records]

    def finish(self, result: Result, log_pictures: Callable[[SummaryWriter, Result], None]) -> None:
        if self.log_dir is not None:
            board = self._opened(len(self.history))
            board.finish(result, result.summary())  # type: ignore[arg-type]
            log_pictures(board.writer, result)
        if self.verbose:
            show(result.summary())

    def close(self) -> None:
        if self._board is not None:
            self._board.close()

    def _continued(self, record: Record) -> Record:
        """With counts from the start of the run, and the value in the criterion's own terms."""
        last = self.history[-1] if self.history else None
        return replace(
            record,
            iteration=len(self.history) + record.iteration,
            value=self.study.criterion.reported(record.value),
            f_calls=record.f_calls + (last.f_calls if last else 0),
            seconds=record.seconds + (last.seconds if last else 0.0),
        )

    def _opened(self, step: int) -> Board:
        """Opened late, since only the first record tells where a resumed run goes on."""
        assert self.log_dir is not None
        self._board = self._board or Board(self.log_dir, step, self.hparams)
        return self._board
