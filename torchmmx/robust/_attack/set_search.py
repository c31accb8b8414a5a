"""The attack's search of any set: a sample, then ascents from each example's best points in it."""

import torch
from torch import Tensor

from torchmmx._inner import with_gradients

from .choices import MAX_MEMBERS, ChoiceSearch, samples_for_choices
from .findings import Finding
from .goals import AttackGoal
from .members import Members, best_draws
from .random_search import RandomSteps
from .region import Objective, value_at
from .search import FULL_EFFORT, AttackSearch, Effort
from .set_region import SetRegion

_LOCAL_EFFORT = Effort(steps=4, restarts=2)  # where a sample has come near the worst case

_SAMPLES_PER_RUN = 32  # for each run of ascent that will start from the sample
_MAX_SAMPLE_ENTRIES = 2**23  # coordinates in all; in so many dimensions samples find little
_SAMPLES_BETWEEN_CHECKS = 16  # a check drops the broken examples, but waits for the device
_LOSS_SAMPLES = 32  # for the highest loss, on which no example can be dropped

# The test of the gradients against a finite difference.
_TEST_STEP = 0.005  # of the set's diameter: above rounding, and short enough to cross few kinks
_TEST_ERROR = 0.5  # of the change in the values; the kinks of a true gradient cause less


def default_effort(members: Members) -> Effort:
    return _LOCAL_EFFORT if members.has_few_dimensions else FULL_EFFORT


class SetSearch(AttackSearch[SetRegion]):
    _starts: Tensor  # (runs, B, m), once `_sample` has run

    def __init__(
        self, goal: AttackGoal, region: SetRegion, effort: Effort, generator: torch.Generator
    ) -> None:
        members = self._members = region.members
        if not members.dimensions:  # there is nothing to climb along
            effort = effort._replace(steps=0)
        super().__init__(goal, region, effort, generator)
        for_runs = _SAMPLES_PER_RUN * (1 + effort.restarts)
        for_choices = min(samples_for_choices(members.chart), MAX_MEMBERS)
        affordable = max(_SAMPLES_PER_RUN, _MAX_SAMPLE_ENTRIES // members.chart.dim)
        self._sample_size = min(max(for_runs, for_choices), affordable)
        self._choices = ChoiceSearch(members, self._sample_size)
        if self._choices.misses_members:
            self.findings.add(Finding.MANY_MEMBERS)
        if not effort.steps and not members.has_few_dimensions:
            self.findings.add(Finding.MANY_DIMENSIONS)

    def _new_random_search(self) -> RandomSteps:
        return RandomSteps(self._generator)

    def _sample(self) -> None:
        draws = self._region.draws(self._sample_size, self._generator)
        values = self._best_value.new_full(draws.shape[:2], -torch.inf)
        for first in range(0, len(draws), _SAMPLES_BETWEEN_CHECKS):
            rows = self._unbroken_rows()
            if not len(rows):
                break
            chunk = slice(first, first + _SAMPLES_BETWEEN_CHECKS)
            objective, region = self._objective(rows), self._region[rows]
            offsets = draws[chunk, rows]
            found = torch.stack([value_at(objective, region, offset) for offset in offsets])
            values[chunk, rows] = found
            self._keep_if_better(rows, best_draws(offsets, found, 1)[0])
        if values.isnan().any():
            raise ValueError(
                "the loss or the model's outputs are NaN for some members of the set eps; make "
                "the transform and the model defined on all of the set, or shrink it"
            )
        self._starts = best_draws(draws, values, 1 + self._restarts)
        if self._choices.is_needed:
            self._improve_choices()

    def _improve_choices(self) -> None:
        """Give each start better discrete choices, which its ascent will then keep."""
        for run, start in enumerate(self._starts):
            rows = self._unbroken_rows()
            if not len(rows):
                return
            classes = self._goal.target_classes(run - 1) if run else None
            function = self._region[rows].in_offsets(self._objective(rows, classes))
            start[rows] = self._choices.improve(function, start[rows])
            self._keep_if_better(rows, start[rows])

    def _start(self, rows: Tensor, run: int | None) -> Tensor:
        if run is None or run >= len(self._starts):
            return self._region[rows].random(self._generator)
        return self._starts[run, rows]

    def _first_rows(self) -> Tensor:
        return self._unbroken_rows()

    def _target_classes(self, restart: int) -> Tensor | None:
        # In few dimensions the samples have shown which wrong class is nearest, and where.
        if self._members.has_few_dimensions:
            return None
        return super()._target_classes(restart)

    def _fails_gradient_test(self, ascent_value: Tensor) -> bool:
        """In few dimensions, whether the gradients fail to predict a short random step.

        A random search is no test there: it beats true gradients too, by finding other peaks.
        """
        if not self._members.has_few_dimensions:
            return super()._fails_gradient_test(ascent_value)
        function = self._region.in_offsets(self._objective())
        offset = self._region.random(self._generator)
        moved = self._members.nearby(offset, _TEST_STEP, self._generator)
        value, gradient = with_gradients(function, offset)
        change = function(moved).detach() - value
        error = change - (gradient * (moved - offset)).sum(1)
        return bool(error.abs().nansum() > _TEST_ERROR * change.abs().nansum())

    def _second_start(self, objective: Objective) -> Tensor:
        count = _LOSS_SAMPLES if self._members.chart.choices == 1 else self._sample_size
        start, _ = self._region.best_of(objective, count, self._generator)
        return self._choices.improve(self._region.in_offsets(objective), start)

    def _climb(self, objective: Objective, region: SetRegion, start: Tensor) -> Tensor:
        return region.climb(objective, start, self._steps)
