"""The search of one batch for each example's worst input.

It is projected gradient ascent with restarts. A model can defeat that without being robust, if its
gradients are zero, random or misleading (Athalye et al., 2018). So each batch is tested for these,
and the search then averages over draws, takes gradients straight through rounding, or goes on with
a random search. `AttackSearch` has these stages. Its subclasses, `BallSearch` here and `SetSearch`
in `set_search`, say where ascents start and how they step.
"""

import math
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchmmx._inner import member_gradients

from .._models import piecewise_constant_nodes, straight_through
from .ascent import adaptive_pgd, averaged
from .ball import BallRegion
from .findings import DRAWS, Finding
from .goals import AttackGoal, MisclassificationGoal
from .random_search import R, RandomSearch, SquareAttack
from .region import Objective, keep_higher, value_at

_RANDOM_SHARE = 1e-3  # a value that varies by this share between calls is random, not just rounded
_NOISE_ALLOWANCE = 2.0  # a random model's margin counts once it is this many times its scatter

_NEAR_MISS = 0.25  # an example with less than this share of its clean margin left is tried again
_RETRIES_PER_RESTART = 3  # runs for such an example

# The random search's budgets, in trials.
_TEST_TRIALS_PER_STEP = 3  # to test the gradients, for each step of one run of ascent
_TRIALS_PER_STEP = 20  # to replace them, for each step of all runs: 6,000 by default
_USEFUL_TRIALS_PER_COMPONENT = 12  # after these a run has little left to find, and another begins
_MAX_TRIALS_PER_COMPONENT = 50  # in one run, which cuts the budget for tiny inputs
_TRIALS_BETWEEN_CHECKS = 100  # a check drops the broken examples, but waits for the device

_ROUNDING_GAIN = 0.02  # a gain of this share of the clean value may be rounding
_BROKEN_SHARE = 0.05  # of the batch; breaking more examples beats the gradients, whatever the gain


class Effort(NamedTuple):
    steps: int  # of ascent, in each run
    restarts: int  # runs after the first

    def unless_given(self, steps: int | None, restarts: int | None) -> "Effort":
        return Effort(
            self.steps if steps is None else steps, self.restarts if restarts is None else restarts
        )


FULL_EFFORT = Effort(steps=30, restarts=9)  # a restart for each wrong class of ten


class _Evidence(NamedTuple):
    """By how much another search must improve on gradient ascent to have beaten it."""

    gain: float  # as a share of what gradient ascent gained on the example
    examples: float  # the share of the unbroken examples on which it must gain that


_SUSPICIOUS = _Evidence(gain=0.05, examples=0.1)  # enough to start the long random search
_CONCLUSIVE = _Evidence(gain=0.5, examples=0.25)  # enough to warn that the gradients mislead


class AttackSearch(ABC, Generic[R]):
    """Keeps each example's best offset, and the goal's value there."""

    def __init__(
        self, goal: AttackGoal, region: R, effort: Effort, generator: torch.Generator
    ) -> None:
        self._goal = goal
        self._region = region
        self._steps, self._restarts = effort
        self._generator = generator
        self._random_search = self._new_random_search()
        self._threshold: float | Tensor = goal.threshold
        self.findings: set[Finding] = set()
        self._best = region.origin()  # (B, m)
        self._origin_value = value_at(goal.objective(), region, self._best)  # (B,)
        self._best_value = self._origin_value

    def run(self) -> None:
        self._test_for_randomness()
        self._sample()
        if not self._steps:
            return
        has_gradient, has_rounding = self._test_gradients()
        if has_gradient:
            self._ascend(through_rounding=False)
        ascent_value = self._best_value.clone()
        if has_rounding:
            self._ascend(through_rounding=True)
        if not has_gradient or self._gradients_are_suspect(ascent_value):
            self._search_without_gradients(ascent_value)

    def worst_inputs(self) -> Tensor:
        return self._region.inputs(self._best).detach()

    def maximizers_of(self, other: Objective) -> list[Tensor]:
        """Two batches of inputs that raise an ``other`` objective than the goal's.

        They are the ends of ascents from the worst inputs and from a second start.
        """
        objective = self._adapted(other, through_rounding=Finding.NO_GRADIENT in self.findings)
        starts = self._best, self._second_start(objective)
        offsets = [self._climb(objective, self._region, start) for start in starts]
        return [self._region.inputs(offset).detach() for offset in offsets]

    @abstractmethod
    def _new_random_search(self) -> RandomSearch[R]: ...

    def _sample(self) -> None:
        """Try points all over the region before any ascent, if that is of use."""

    @abstractmethod
    def _start(self, rows: Tensor, run: int | None) -> Tensor:
        """Where the run with this number starts for ``rows``. None asks for a random start."""

    def _first_rows(self) -> Tensor:
        """The examples of the first run."""
        return self._all_rows()

    def _target_classes(self, restart: int) -> Tensor | None:
        return self._goal.target_classes(restart)

    @abstractmethod
    def _second_start(self, objective: Objective) -> Tensor:
        """A start for ``objective`` that owes nothing to the search for the goal."""

    @abstractmethod
    def _climb(self, objective: Objective, region: R, start: Tensor) -> Tensor:
        """The best offset of one run of ascent."""

    @property
    def _is_random(self) -> bool:
        return Finding.RANDOM in self.findings

    def _test_for_randomness(self) -> None:
        """Note whether two calls of the model differ, and if so go over to means of several."""
        region, first = self._region, self._origin_value
        scatter = (value_at(self._goal.objective(), region, self._best) - first).abs().mean()
        # The tests are read together, so that the host waits for the device only once.
        tests = [
            (first.isnan() | first.isposinf()).any(),
            scatter > _RANDOM_SHARE * first.abs().mean(),
        ]
        undefined, is_random = torch.stack(tests).tolist()
        if undefined:
            raise ValueError(
                "the loss or the model's outputs are NaN or infinite at the unperturbed inputs, or "
                "at the centre of the set; check the model's weights, and any transform"
            )
        if is_random:
            self.findings.add(Finding.RANDOM)
            self._threshold = self._goal.threshold + _NOISE_ALLOWANCE * scatter
            self._origin_value = value_at(self._objective(), region, self._best)
            self._best_value = self._origin_value

    def _test_gradients(self) -> tuple[bool, bool]:
        """Note whether most examples lack a gradient at a random point.

        Returns whether any has one, and whether the graph has rounding or another piecewise
        constant operation.
        """
        offset = self._region.random(self._generator)
        inputs, leaf = self._region.differentiable_inputs(offset)
        values = self._goal.objective()(inputs)
        has_rounding = bool(piecewise_constant_nodes(values))
        gradient = member_gradients(values, leaf)[0].nan_to_num(0.0)
        movable = self._region.can_move(offset)
        flat = ~gradient.reshape(len(leaf), -1).any(1) & movable
        varies = (values != self._origin_value).any() | self._goal.outputs_vary
        # A constant model has no gradient either, but hides nothing.
        tests = [(2 * flat.sum() > movable.sum()) & varies, flat.all()]
        hides_gradients, all_flat = torch.stack(tests).tolist()
        if hides_gradients:
            self.findings.add(Finding.NO_GRADIENT)
        return not all_flat, has_rounding

    def _objective(
        self,
        rows: Tensor | None = None,
        classes: Tensor | None = None,
        through_rounding: bool = False,
    ) -> Objective:
        return self._adapted(self._goal.objective(rows, classes), through_rounding)

    def _adapted(self, plain: Objective, through_rounding: bool) -> Objective:
        """``plain`` with its gradient through rounding if asked, and its mean if it is random."""

        def objective(inputs: Tensor) -> Tensor:
            values = plain(inputs)
            return straight_through(values) if through_rounding else values

        return averaged(objective, DRAWS) if self._is_random else objective

    def _all_rows(self) -> Tensor:
        return torch.arange(len(self._best), device=self._best.device)

    def _unbroken_rows(self, among: Tensor | bool = True) -> Tensor:
        """The numbers of the examples that still need search, within the mask ``among``."""
        if math.isinf(self._goal.threshold):
            return self._all_rows()
        return ((self._best_value <= self._threshold) & among).nonzero()[:, 0]

    def _keep_if_better(self, rows: Tensor, offset: Tensor) -> None:
        """Compare offsets for ``rows`` with the best so far, by the objective with no target."""
        value = value_at(self._objective(rows), self._region[rows], offset)
        offset, value = keep_higher(self._best[rows], self._best_value[rows], offset, value)
        self._best = self._best.index_copy(0, rows, offset)
        self._best_value = self._best_value.index_copy(0, rows, value)

    def _ascend(self, through_rounding: bool) -> None:
        """A first run of gradient ascent, then the restarts, then more for near misses."""

        def run(rows: Tensor, classes: Tensor | None, number: int | None = None) -> None:
            objective = self._objective(rows, classes, through_rounding)
            end = self._climb(objective, self._region[rows], self._start(rows, number))
            self._keep_if_better(rows, end)

        if len(rows := self._first_rows()):
            run(rows, None, 0)
        for restart in range(self._restarts):
            if len(rows := self._unbroken_rows()):
                run(rows, self._target_classes(restart), 1 + restart)
        if not isinstance(self._goal, MisclassificationGoal) or self._is_random:
            return
        for _ in range(_RETRIES_PER_RESTART * self._restarts):
            # The margins of unbroken examples are negative.
            rows = self._unbroken_rows(among=self._best_value > _NEAR_MISS * self._origin_value)
            if not len(rows):
                return
            run(rows, self._goal.best_wrong_classes(self._region.inputs(self._best)))

    def _gradients_are_suspect(self, ascent_value: Tensor) -> bool:
        """Whether most gradients are 0, or else they fail a test."""
        if self._is_random:
            # Noise would pass for gains, and the mean over draws has smoothed the gradients.
            return False
        return Finding.NO_GRADIENT in self.findings or self._fails_gradient_test(ascent_value)

    def _fails_gradient_test(self, ascent_value: Tensor) -> bool:
        """Whether a short random search beats ``ascent_value``."""
        self._run_random_search(self._best, _TEST_TRIALS_PER_STEP * self._steps)
        return self._has_beaten(ascent_value, _SUSPICIOUS)

    def _search_without_gradients(self, ascent_value: Tensor) -> None:
        """Long runs of random search from fresh starts, and a last one from the best points."""
        ascent_runs = 1 + self._restarts
        trials = _TRIALS_PER_STEP * self._steps * ascent_runs
        if self._is_random:
            trials = max(1, trials // DRAWS)
        # Small inputs get several runs. Those after the first aim at different classes.
        components = self._best.shape[1]
        runs = max(1, min(trials // (_USEFUL_TRIALS_PER_COMPONENT * components), ascent_runs))
        trials_per_run = min(trials // runs, _MAX_TRIALS_PER_COMPONENT * components)
        for run in range(runs):
            classes = self._goal.target_classes(run - 1) if run else None
            start = self._random_search.start(self._region)
            self._run_random_search(start, trials_per_run, classes)
        self._run_random_search(self._best, trials // ascent_runs)
        if Finding.NO_GRADIENT not in self.findings and self._has_beaten(ascent_value, _CONCLUSIVE):
            self.findings.add(Finding.MISLEADING)

    def _run_random_search(self, start: Tensor, trials: int, classes: Tensor | None = None) -> None:
        """One run from the offsets ``start``, which drops examples as they are broken."""
        offset = start.clone()
        progress = [trial / trials for trial in range(trials)]
        chunk = max(_TRIALS_BETWEEN_CHECKS, _TEST_TRIALS_PER_STEP * self._steps)
        for first in range(0, trials, chunk):
            rows = self._unbroken_rows()
            if not len(rows):
                return
            objective = self._objective(rows, classes)
            offset[rows] = self._random_search.improve(
                objective, self._region[rows], offset[rows], progress[first : first + chunk]
            )
            self._keep_if_better(rows, offset[rows])

    def _has_beaten(self, ascent_value: Tensor, evidence: _Evidence) -> bool:
        """Whether the best values are now well above those that gradient ascent reached."""
        origin, best = self._origin_value, self._best_value
        was_unbroken = ascent_value <= self._threshold
        needed_gain = evidence.gain * (ascent_value - origin) + _ROUNDING_GAIN * origin.abs()
        improved = (was_unbroken & (best - ascent_value > needed_gain)).sum()
        newly_broken = (was_unbroken & (best > self._threshold)).sum()
        improves_many = improved > evidence.examples * was_unbroken.sum()
        breaks_many = newly_broken > max(1, _BROKEN_SHARE * len(best))
        return bool(improves_many | breaks_many)


class BallSearch(AttackSearch[BallRegion]):
    """Ascents start at the clean inputs, and then at random points of the boundary."""

    def _new_random_search(self) -> SquareAttack:
        return SquareAttack(self._region.center.shape[1:], self._generator)

    def _start(self, rows: Tensor, run: int | None) -> Tensor:
        region = self._region[rows]
        return region.origin() if run == 0 else region.random_on_boundary(self._generator)

    def _second_start(self, objective: Objective) -> Tensor:
        return self._region.origin()

    def _climb(self, objective: Objective, region: BallRegion, start: Tensor) -> Tensor:
        return adaptive_pgd(objective, region, start, self._steps)
