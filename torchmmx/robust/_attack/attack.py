"""`attack`: the worst input of each example in a batch.

The search is projected gradient ascent with restarts. A model can defeat that without being
robust, if its gradients are zero, random or misleading (Athalye et al., 2018). So each batch is
tested for these, and the search then averages over draws, takes gradients straight through
rounding, or goes on with the Square attack. `Attacker` holds what lasts from batch to batch, and
`AttackSearch` is the search of one batch.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._arguments import check_count
from torchmmx._inner import member_gradients
from torchmmx._remedies import warn_caller

from .._batches import checked_targets
from .._models import (
    Forward,
    LogitReader,
    Loss,
    Model,
    SideInputs,
    as_labels,
    borrowed,
    cross_entropy_surrogate,
    piecewise_constant_nodes,
    straight_through,
)
from .ascent import (
    Objective,
    SquareAttack,
    adaptive_pgd,
    averaged,
    keep_higher,
    value_at,
)
from .goals import AttackGoal, MisclassificationGoal, classifier_goal, loss_goal
from .region import Clip, Radius, Region

STEPS = 30  # the default for each run
RESTARTS = 9  # the default: one for each wrong class of ten

DRAWS = 10  # calls of a random model behind each value and gradient
_RANDOM_SHARE = 1e-3  # a value that varies by this share between calls is random, not just rounded
_NOISE_ALLOWANCE = 2.0  # a random model's margin counts once it is this many times its scatter

_NEAR_MISS = 0.25  # an example with less than this share of its clean margin left is tried again
_RETRIES_PER_RESTART = 3  # runs for such an example

# The Square attack's budgets, in trials.
_TEST_TRIALS_PER_STEP = 3  # to test the gradients, for each step of one run of ascent
_TRIALS_PER_STEP = 20  # to replace them, for each step of all runs: 6,000 by default
_USEFUL_TRIALS_PER_COMPONENT = 12  # after these a run has little left to find, and another begins
_MAX_TRIALS_PER_COMPONENT = 50  # in one run, which cuts the budget for tiny inputs
_TRIALS_BETWEEN_CHECKS = 100  # a check drops the broken examples, but waits for the device

_ROUNDING_GAIN = 0.02  # a gain of this share of the clean value may be rounding
_BROKEN_SHARE = 0.05  # of the batch; breaking more examples beats the gradients, whatever the gain


class _Evidence(NamedTuple):
    """By how much another search must improve on gradient ascent to have beaten it."""

    gain: float  # as a share of what gradient ascent gained on the example
    examples: float  # the share of the unbroken examples on which it must gain that


_SUSPICIOUS = _Evidence(gain=0.05, examples=0.1)  # enough to start the long Square attack
_CONCLUSIVE = _Evidence(gain=0.5, examples=0.25)  # enough to warn that the gradients mislead


class Finding(Enum):
    """What an attack noticed about a model, as the warning that says so."""

    PROBABILITIES = (
        "the model returns probabilities, so it is attacked and scored on their logits; "
        "return logits to silence this"
    )
    ROUNDED = (
        "eps is so small for the dtype of the inputs that most of a perturbation is rounded away, "
        "and the model looks more robust than it is; use a wider dtype, or centre the inputs"
    )
    RANDOM = (
        f"the model is random even in eval mode, so the search and the scores average {DRAWS} draws"
    )
    NO_GRADIENT = (
        "the model has no gradient in the inputs, as after rounding, a threshold or detach(), so "
        "the search goes on without one; that is slower, and may miss more"
    )
    MISLEADING = (
        "the model's gradients mislead: a search without them found much worse cases, and its "
        "results are used; that is slower, and may miss more"
    )


def attack(
    model: Model,
    inputs: Tensor,
    targets: Tensor,
    eps: Radius,
    norm: str = "linf",
    clip: Clip = None,
    *,
    loss: Loss | None = None,
    steps: int = STEPS,
    restarts: int = RESTARTS,
    seed: int = 0,
    side_inputs: SideInputs = None,
) -> Tensor:
    """Return the worst inputs found within ``eps`` of ``inputs``, one search per example.

    The model is searched in eval mode. Its modes, buffers and ``.grad`` are left as they were.
    A warning tells if it returns probabilities, is random, or has gradients that are dead or
    mislead. The search then uses logits, averages over draws, or goes on without gradients.

    Args:
        model: Maps a batch of inputs to logits (B, classes, ...), to one logit per example, or
            to anything that ``loss`` accepts. The logits may be a tuple's first entry, or the
            ``logits`` of a dict or an object.
        inputs: Floating point, (B, ...).
        targets: Class indices, or whatever ``loss`` takes, (B, ...).
        eps: The radius of the ball around each example, or a tensor of radii that broadcasts.
        norm: "linf" or "l2".
        clip: (lower, upper) limits on the inputs: numbers, tensors that broadcast, or None.
        loss: ``loss(outputs, targets)``, one value per example, to be maximised. The default is
            the lead of the best wrong class over the right one, which does not saturate.
        steps: Ascent steps in each run.
        restarts: Runs after the first, from random points. With the default loss, each aims at
            another wrong class, and skips the examples that are already misclassified. Examples
            that are nearly misclassified then get three times as many again.
        seed: Seeds the random points. The global generator is not used.
        side_inputs: Keyword arguments of the model. Tensors with B rows follow their examples.

    Returns:
        A tensor shaped like ``inputs``, in at least float32 so that a small ``eps`` survives.
    """
    attacker = Attacker(steps, restarts, seed)
    region = Region.around(inputs, eps, norm, clip)
    with attacker.session(model, inputs, side_inputs) as forward:
        worst = attacker.worst(forward, region, checked_targets(targets, inputs), loss)
    attacker.warn()
    return worst


class Attacker:
    """Attacks one model, batch after batch, and remembers what it noticed."""

    def __init__(self, steps: int, restarts: int, seed: int) -> None:
        check_count(steps, "steps", least=1)
        check_count(restarts, "restarts", least=0)
        check_count(seed, "seed", least=0)
        self._steps = steps
        self._restarts = restarts
        self._seed = int(seed)
        self.read = LogitReader()
        self.findings: set[Finding] = set()
        self._warned: set[Finding] = set()

    @contextmanager
    def session(self, model: Model, inputs: Tensor, side_inputs: SideInputs) -> Iterator[Forward]:
        """Borrow the model for the next batch. If it is random, it draws from the seed."""
        devices = [inputs.device] if inputs.is_cuda else []
        given = Forward.of(model, inputs, side_inputs)
        with borrowed(given) as forward, torch.random.fork_rng(devices):
            torch.default_generator.manual_seed(self._seed)
            for device in devices:
                torch.cuda.default_generators[device.index].manual_seed(self._seed)
            yield forward
        self._seed += 1

    def worst(self, forward: Forward, region: Region, targets: Tensor, loss: Loss | None) -> Tensor:
        """The worst inputs found. Call it inside a `session`."""
        if loss is None:
            if not self.read.probabilities:
                self.read.probabilities = None  # test again: this batch may show what others hid
            goal = classifier_goal(forward, self.read, region.inputs(region.origin()), targets)
        else:
            goal = loss_goal(forward, targets, loss)
        generator = torch.Generator(region.center.device).manual_seed(self._seed)
        search = AttackSearch(goal, region, self._steps, self._restarts, generator)
        worst = search.run()
        self.findings |= search.findings
        if loss is None and self.read.probabilities:
            self.findings.add(Finding.PROBABILITIES)
        if region.rounds_away(forward.dtype):
            self.findings.add(Finding.ROUNDED)
        return worst

    def loss_maximizers(
        self, forward: Forward, region: Region, targets: Tensor, worst: Tensor
    ) -> list[Tensor]:
        """Batches of inputs whose cross-entropy may be above that of ``worst``.

        The search for ``worst`` sought errors alone. These are ascents of the cross-entropy, from
        ``worst`` and from the clean inputs.
        """
        _, logits = self.read(forward, worst, targets)
        if logits.shape[1:] == (2, 1):  # the loss rises with the margin of the one wrong class
            return []
        labels = as_labels(targets, logits)

        def surrogate(inputs: Tensor) -> Tensor:
            values = cross_entropy_surrogate(self.read(forward, inputs, targets)[1], labels)
            return straight_through(values) if Finding.NO_GRADIENT in self.findings else values

        objective = averaged(surrogate, DRAWS) if Finding.RANDOM in self.findings else surrogate
        starts = region.offset(worst), region.origin()
        offsets = [adaptive_pgd(objective, region, start, self._steps) for start in starts]
        return [region.inputs(offset) for offset in offsets]

    def warn(self) -> None:
        """Warn of each new finding, at the line that called `attack` or `evaluate`."""
        for finding in Finding:
            if finding in self.findings - self._warned:
                self._warned.add(finding)
                warn_caller(finding.value)


class AttackSearch:
    """The search of one batch. It keeps each example's best offset and the goal's value there."""

    def __init__(
        self,
        goal: AttackGoal,
        region: Region,
        steps: int,
        restarts: int,
        generator: torch.Generator,
    ) -> None:
        self._goal = goal
        self._region = region
        self._steps = steps
        self._restarts = restarts
        self._generator = generator
        self._square_attack = SquareAttack(region.center.shape[1:], generator)
        self._threshold: float | Tensor = goal.threshold
        self.findings: set[Finding] = set()
        self._best = region.origin()  # (B, m)
        self._clean_value = value_at(goal.objective(), region, self._best)  # (B,)
        self._best_value = self._clean_value

    def run(self) -> Tensor:
        """The worst inputs found."""
        has_gradient, has_rounding = self._diagnose()
        if has_gradient:
            self._ascend(through_rounding=False)
        ascent_value = self._best_value.clone()
        if has_rounding:
            self._ascend(through_rounding=True)
        if not has_gradient or self._gradients_are_suspect(ascent_value):
            self._search_without_gradients(ascent_value)
        return self._region.inputs(self._best)

    @property
    def _is_random(self) -> bool:
        return Finding.RANDOM in self.findings

    def _diagnose(self) -> tuple[bool, bool]:
        """Note whether the model is random or mostly lacks gradients.

        Returns whether any example has a gradient at a random point, and whether the graph has
        rounding or another piecewise constant operation.
        """
        objective, region, clean = self._goal.objective(), self._region, self._clean_value
        scatter = (value_at(objective, region, self._best) - clean).abs()
        inputs = region.inputs(region.random(self._generator)).requires_grad_()
        values = objective(inputs)
        has_rounding = bool(piecewise_constant_nodes(values))
        gradient = member_gradients(values, inputs)[0].nan_to_num(0.0)
        flat = ~gradient.reshape(len(inputs), -1).any(1)
        # The tests are read together, so that the host waits for the device only once.
        tests = [
            clean.isnan().any() | clean.isposinf().any(),
            scatter.mean() > _RANDOM_SHARE * clean.abs().mean(),
            flat.float().mean() > 0.5,
            flat.all(),
            (values != clean).any() | self._goal.outputs_vary,
        ]
        undefined, is_random, mostly_flat, all_flat, varies = torch.stack(tests).tolist()
        if undefined:
            raise ValueError(
                "the loss or the model's outputs are NaN or infinite at the unperturbed inputs; "
                "check the model's weights"
            )
        if is_random:
            self.findings.add(Finding.RANDOM)
            self._threshold = self._goal.threshold + _NOISE_ALLOWANCE * scatter.mean()
            self._clean_value = value_at(self._objective(), region, self._best)
            self._best_value = self._clean_value
        if mostly_flat and varies:  # a constant model has no gradient either, but hides nothing
            self.findings.add(Finding.NO_GRADIENT)
        return not all_flat, has_rounding

    def _objective(
        self,
        rows: Tensor | None = None,
        classes: Tensor | None = None,
        through_rounding: bool = False,
    ) -> Objective:
        """The goal's objective, averaged over draws if the model is random."""
        plain = self._goal.objective(rows, classes)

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
        """Gradient ascent from the clean inputs, then the restarts, then more for near misses."""

        def run(rows: Tensor, classes: Tensor | None, from_clean: bool = False) -> None:
            region = self._region[rows]
            start = region.origin() if from_clean else region.random_on_boundary(self._generator)
            objective = self._objective(rows, classes, through_rounding)
            self._keep_if_better(rows, adaptive_pgd(objective, region, start, self._steps))

        run(self._all_rows(), None, from_clean=True)
        for restart in range(self._restarts):
            rows = self._unbroken_rows()
            if len(rows):
                run(rows, self._goal.target_classes(restart))
        if not isinstance(self._goal, MisclassificationGoal) or self._is_random:
            return
        for _ in range(_RETRIES_PER_RESTART * self._restarts):
            # The margins of unbroken examples are negative.
            rows = self._unbroken_rows(among=self._best_value > _NEAR_MISS * self._clean_value)
            if not len(rows):
                return
            run(rows, self._goal.best_wrong_classes(self._region.inputs(self._best)))

    def _gradients_are_suspect(self, ascent_value: Tensor) -> bool:
        """Whether most gradients are 0, or else a short Square attack beats ``ascent_value``."""
        if self._is_random:
            # Noise would pass for gains, and the mean over draws has smoothed the gradients.
            return False
        if Finding.NO_GRADIENT in self.findings:
            return True
        self._run_square_attack(self._best, _TEST_TRIALS_PER_STEP * self._steps)
        return self._has_beaten(ascent_value, _SUSPICIOUS)

    def _search_without_gradients(self, ascent_value: Tensor) -> None:
        """Long runs of the Square attack from fresh starts, and a last one from the best points."""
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
            start = self._square_attack.stripes(self._region)
            self._run_square_attack(start, trials_per_run, classes)
        self._run_square_attack(self._best, trials // ascent_runs)
        if Finding.NO_GRADIENT not in self.findings and self._has_beaten(ascent_value, _CONCLUSIVE):
            self.findings.add(Finding.MISLEADING)

    def _run_square_attack(self, start: Tensor, trials: int, classes: Tensor | None = None) -> None:
        """One run from the offsets ``start``, which drops examples as they are broken."""
        offset = start.clone()
        progress = [trial / trials for trial in range(trials)]
        chunk = max(_TRIALS_BETWEEN_CHECKS, _TEST_TRIALS_PER_STEP * self._steps)
        for first in range(0, trials, chunk):
            rows = self._unbroken_rows()
            if not len(rows):
                return
            objective = self._objective(rows, classes)
            offset[rows] = self._square_attack.improve(
                objective, self._region[rows], offset[rows], progress[first : first + chunk]
            )
            self._keep_if_better(rows, offset[rows])

    def _has_beaten(self, ascent_value: Tensor, evidence: _Evidence) -> bool:
        """Whether the best values are now well above those that gradient ascent reached."""
        clean, best = self._clean_value, self._best_value
        was_unbroken = ascent_value <= self._threshold
        needed_gain = evidence.gain * (ascent_value - clean) + _ROUNDING_GAIN * clean.abs()
        improved = (was_unbroken & (best - ascent_value > needed_gain)).sum()
        newly_broken = (was_unbroken & (best > self._threshold)).sum()
        improves_many = improved > evidence.examples * was_unbroken.sum()
        breaks_many = newly_broken > max(1, _BROKEN_SHARE * len(best))
        return bool(improves_many | breaks_many)
