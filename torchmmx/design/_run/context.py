"""What all stages of a design run share."""

from __future__ import annotations

from dataclasses import dataclass

from torchmmx._ranks import Group
from torchmmx._solver import Status

from .._problem import Study
from .checkpoint import Checkpoint
from .deadline import Deadline
from .progress import RunReporter
from .solve import DesignOptions

SMALL = 8
"""Up to this many free numbers, screening finds the best basin, so one start is the default."""


@dataclass
class DesignRun:
    study: Study
    options: DesignOptions
    checkpoint: Checkpoint
    progress: RunReporter
    deadline: Deadline
    stop: Status | None = None  # why the run is cut short, once it is

    @property
    def group(self) -> Group:
        return self.options.solver.group

    @property
    def small(self) -> bool:
        return self.study.layout.size <= SMALL

    @property
    def starts(self) -> int:
        return self.options.starts or (1 if self.small else 2)

    @property
    def ends_on_adjoint(self) -> bool:
        """Whether the fastest engine does the searching, and the adjoint engine the last solve."""
        is_one_local_solve = self.options.starts == 1
        return self.study.dynamic and self.options.engine == "adjoint" and not is_one_local_solve

    def may_go_on(self) -> bool:
        """Whether the run has not been stopped. This stops it if `max_iter` is used up."""
        limit = self.options.max_iter
        if self.stop is None and limit is not None and len(self.progress.history) > limit:
            self.stop = Status.ITERATION_LIMIT
        return self.stop is None
