"""The worst case of each example in a batch."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum

import torch
from torch import Tensor

from .._checks import check_count, checked_targets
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
    input_gradient,
    keep_higher,
    value_at,
)
from .goals import AttackGoal, MisclassificationGoal, classifier_goal, loss_goal
from .region import Clip, Radius, Region

STEPS, RESTARTS = 30, 9  # defaults; one restart for each wrong class of ten

DRAWS = 10  # of a random model, behind each value and gradient
_NOISE = 1e-3  # a value that varies by this share between calls is random, not merely rounded
_UNSURE = 2.0  # a random model's lead counts once it is so many times its scatter
_NEAR_MISS = 0.25  # the share of its clean margin that an example has left
_RETRIES = 3  # runs for a near miss, per restart

# Random search, in trials for each step of ascent.
_SCREENING = 3  # of one run, to test the gradients
_TRIALS = 20  # of all runs, in their place: 6,000 by default
_PER_COMPONENT = 12  # trials after which one run has little left to find
_LONGEST = 50  # trials per component, at most, in one run
_BETWEEN_CHECKS = 100  # trials before the examples that are done are dropped

# When random search beats the gradients: by what share of their gain, on what share of examples.
_DOUBT, _PROOF = (0.05, 0.1), (0.5, 0.25)
_BROKEN = 0.05  # it is proof too if it breaks this share of the batch, and more than one example
_NEGLIGIBLE = 0.02  # a gain of this share of the clean value may be rounding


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
    DEAD = (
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
        check_count("steps", steps, least=1)
        check_count("restarts", restarts, least=0)
        check_count("seed", seed, least=0)
        self._steps, self._restarts, self._seed = steps, restarts, int(seed)
        self.read = LogitReader()
        self.findings: set[Finding] = set()
        self._told: set[Finding] = set()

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
            self.read.probabilities = self.read.probabilities or None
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
        """Inputs whose cross-entropy may be above that of ``worst``, which sought errors alone."""
        logits = self.read(forward, worst, targets)[1]
        if logits.shape[1:] == (2, 1):  # the loss rises with the lead of the one wrong class
            return []
        labels = as_labels(targets, logits)

        def lead(inputs: Tensor) -> Tensor:
            values = cross_entropy_surrogate(self.read(forward, inputs, targets)[1], labels)
            return straight_through(values) if Finding.DEAD in self.findings else values

        objective = averaged(lead, DRAWS) if Finding.RANDOM in self.findings else lead
        starts = region.offset(worst), region.origin()
        return [region.inputs(adaptive_pgd(objective, region, s, self._steps)) for s in starts]

    def warn(self) -> None:
        """Tell the caller of the public function what is new."""
        for finding in Finding:
            if finding in self.findings - self._told:
                self._told.add(finding)
                warnings.warn(finding.value, stacklevel=3)


class AttackSearch:
    """The best offset so far for each example, and the ways to improve on it."""

    def __init__(
        self,
        goal: AttackGoal,
        region: Region,
        steps: int,
        restarts: int,
        generator: torch.Generator,
    ) -> None:
        self._goal, self._region, self._generator = goal, region, generator
        self._steps, self._restarts = steps, restarts
        self._square_attack = SquareAttack(region.center.shape[1:], generator)
        self._enough: float | Tensor = goal.enough
        self._has_stairs = False
        self.findings: set[Finding] = set()
        self.best = region.origin()
        self._value = self._clean = value_at(goal.objective(), region, self.best)

    def run(self) -> Tensor:
        """The worst inputs found."""
        dead = self._diagnose()
        if not dead:
            self._ascend(through_stairs=False)
        before = self._value.clone()
        if self._has_stairs:
            self._ascend(through_stairs=True)
        # Noise would pass for gains, and a mean over draws has already smoothed the gradients.
        if dead or Finding.RANDOM not in self.findings:
            self._search_without_gradients(before, dead)
        return self._region.inputs(self.best)

    def _diagnose(self) -> bool:
        """Note randomness and stairs. Returns whether most examples have no gradient."""
        objective, region, clean = self._goal.objective(), self._region, self._clean
        scatter = (value_at(objective, region, self.best) - clean).abs()
        inputs = region.inputs(region.random(self._generator)).requires_grad_()
        values = objective(inputs)
        self._has_stairs = bool(piecewise_constant_nodes(values))
        flat = ~input_gradient(values, inputs).nan_to_num(0.0).reshape(len(inputs), -1).any(1)
        varies = (values != clean).any() | self._goal.tells_apart
        signs = [
            clean.isnan().any() | clean.isposinf().any(),
            scatter.mean() > _NOISE * clean.abs().mean(),
            flat.float().mean() > 0.5,
            flat.all(),
            varies,
        ]
        broken, is_random, mostly_flat, all_flat, is_alive = torch.stack(signs).tolist()
        if broken:
            raise ValueError(
                "the loss or the model's outputs are NaN or infinite at the unperturbed inputs; "
                "check the model's weights"
            )
        if is_random:
            self.findings.add(Finding.RANDOM)
            self._enough = self._goal.enough + _UNSURE * scatter.mean()
            self._value = self._clean = value_at(self._objective(), region, self.best)
        if mostly_flat and is_alive:
            self.findings.add(Finding.DEAD)
        return all_flat

    def _objective(
        self, rows: Tensor | None = None, aim: Tensor | None = None, through_stairs: bool = False
    ) -> Objective:
        plain = self._goal.objective(rows, aim)
        objective = (lambda inputs: straight_through(plain(inputs))) if through_stairs else plain
        return averaged(objective, DRAWS) if Finding.RANDOM in self.findings else objective

    def _open_rows(self, wanted: Tensor | bool = True) -> Tensor:
        if math.isinf(self._goal.enough):
            return torch.arange(len(self.best), device=self.best.device)
        return ((self._value <= self._enough) & wanted).nonzero()[:, 0]

    def _offer(self, rows: Tensor, found: Tensor) -> None:
        value = value_at(self._objective(rows), self._region[rows], found)
        best, value = keep_higher(self.best[rows], self._value[rows], found, value)
        self.best, self._value = (
            self.best.index_copy(0, rows, best),
            self._value.index_copy(0, rows, value),
        )

    def _ascend(self, through_stairs: bool) -> None:
        def run(rows: Tensor, aim: Tensor | None, first: bool = False) -> None:
            part = self._region[rows]
            start = part.origin() if first else part.random_on_boundary(self._generator)
            objective = self._objective(rows, aim, through_stairs)
            self._offer(rows, adaptive_pgd(objective, part, start, self._steps))

        run(torch.arange(len(self.best), device=self.best.device), None, first=True)
        for number in range(self._restarts):
            if len(rows := self._open_rows()):
                run(rows, self._goal.aim(number))
        if isinstance(self._goal, MisclassificationGoal) and Finding.RANDOM not in self.findings:
            for _ in range(_RETRIES * self._restarts):
                if not len(rows := self._open_rows(self._value > _NEAR_MISS * self._clean)):
                    break
                run(rows, self._goal.leaders(self._region.inputs(self.best)))

    def _search_without_gradients(self, before: Tensor, dead: bool) -> None:
        """Test the gradients against a short random search, and search at length if they lose."""
        if not (dead or Finding.DEAD in self.findings):
            self._sample(_SCREENING * self._steps, None, afresh=False)
            if not self._has_beaten(before, *_DOUBT):
                return
        trials = _TRIALS * self._steps * (1 + self._restarts)
        if Finding.RANDOM in self.findings:
            trials = max(1, trials // DRAWS)
        # Small inputs get several runs, which aim at different classes.
        runs = max(1, min(trials // (_PER_COMPONENT * self.best.shape[1]), 1 + self._restarts))
        for number in range(runs):
            aim = self._goal.aim(number - 1) if number else None
            self._sample(min(trials // runs, _LONGEST * self.best.shape[1]), aim, afresh=True)
        self._sample(trials // (1 + self._restarts), None, afresh=False)
        if Finding.DEAD not in self.findings and self._has_beaten(before, *_PROOF):
            self.findings.add(Finding.MISLEADING)

    def _sample(self, trials: int, aim: Tensor | None, afresh: bool) -> None:
        """One run of random search, from the best points or ``afresh``."""
        offset = self._square_attack.stripes(self._region) if afresh else self.best.clone()
        progress = [trial / trials for trial in range(trials)]
        chunk = max(_BETWEEN_CHECKS, _SCREENING * self._steps)
        for first in range(0, trials, chunk):
            if not len(rows := self._open_rows()):
                return
            part, objective = self._region[rows], self._objective(rows, aim)
            value = value_at(objective, part, offset[rows]).nan_to_num(-torch.inf)
            now = progress[first : first + chunk]
            offset[rows] = self._square_attack.improve(objective, part, offset[rows], value, now)[0]
            self._offer(rows, offset[rows])

    def _has_beaten(self, before: Tensor, gain: float, share: float) -> bool:
        was_open = before <= self._enough
        needed = gain * (before - self._clean) + _NEGLIGIBLE * self._clean.abs()
        beaten = (was_open & (self._value - before > needed)).sum()
        broken = (was_open & (self._value > self._enough)).sum()
        return bool((beaten > share * was_open.sum()) | (broken > max(1, _BROKEN * len(before))))
