"""`attack`: the worst input of each example in a batch.

`Attacker` holds what lasts from batch to batch. The search of one batch is in `search`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmmx._arguments import check_count
from torchmmx._remedies import warn_caller

from .._batches import checked_targets
from .._models import Forward, LogitReader, Loss, Model, SideInputs, borrowed
from .ball import BallRegion
from .findings import Finding
from .goals import AttackGoal, classifier_goal, loss_goal
from .region import Region
from .search import FULL_EFFORT, AttackSearch, BallSearch
from .set_region import SetRegion, Transform
from .set_search import SetSearch, default_effort
from .threat import Clip, Eps, ThreatModel


def attack(
    model: Model,
    inputs: Tensor,
    targets: Tensor,
    eps: Eps,
    norm: str = "linf",
    clip: Clip = None,
    *,
    loss: Loss | None = None,
    steps: int | None = None,
    restarts: int | None = None,
    seed: int = 0,
    side_inputs: SideInputs = None,
    transform: Transform | None = None,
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
            Or any set, such as a Box, of which each example gets its own worst member y.
        norm: "linf" or "l2", for a radius.
        clip: (lower, upper) limits on the inputs: numbers, tensors that broadcast, or None.
        loss: ``loss(outputs, targets)``, one value per example, to be maximised. The default is
            the lead of the best wrong class over the right one, which does not saturate.
        steps: Ascent steps in each run: 30 by default, or 4 in a set of up to six dimensions.
            With 0, a set is only sampled. That needs no gradient, but is weak in more than six.
        restarts: Runs after the first: 9 by default, or 2 in a set of up to six dimensions. They
            start at random points of a ball, or at the best samples of a set, which has 32 for
            each run. With the default loss they skip the examples that are already misclassified,
            and those that nearly are get three times as many again.
        seed: Seeds the random points. The global generator is not used.
        side_inputs: Keyword arguments of the model. Tensors with B rows follow their examples.
        transform: ``transform(inputs, y)`` gives the inputs as the members y of the set change
            them, with one y for each row. It gets both in at least float32. By default y is added
            to the flattened inputs.

    Returns:
        A tensor shaped like ``inputs``, in at least float32 so that a small ``eps`` survives.
    """
    attacker = Attacker(eps, ThreatModel(norm, clip, transform, steps != 0), steps, restarts, seed)
    with attacker.session(model, inputs, targets, side_inputs) as batch:
        return attacker.search(batch, loss).worst_inputs()


class AttackedBatch(NamedTuple):
    forward: Forward
    region: Region
    targets: Tensor


class Attacker:
    """Attacks one model, batch after batch, and remembers what it noticed."""

    def __init__(
        self, eps: Eps, threat: ThreatModel, steps: int | None, restarts: int | None, seed: int
    ) -> None:
        threat.check(eps)
        for name, count in (("steps", steps), ("restarts", restarts)):
            if count is not None:
                check_count(count, name, least=0)
        check_count(seed, "seed", least=0)
        self._eps = eps
        self._threat = threat
        self._steps = steps
        self._restarts = restarts
        self._seed = int(seed)
        self.read = LogitReader()
        self.findings: set[Finding] = set()
        self._warned: set[Finding] = set()

    @contextmanager
    def session(
        self, model: Model, inputs: Tensor, targets: Tensor, side_inputs: SideInputs
    ) -> Iterator[AttackedBatch]:
        """Borrow the model for the next batch, and then warn of what was found.

        If the model is random, it draws from the seed.
        """
        region = self._threat.around(inputs, self._eps, self._seed)
        devices = [inputs.device] if inputs.is_cuda else []
        given = Forward.of(model, inputs, side_inputs)
        with borrowed(given) as forward, torch.random.fork_rng(devices):
            torch.default_generator.manual_seed(self._seed)
            for device in devices:
                torch.cuda.default_generators[device.index].manual_seed(self._seed)
            yield AttackedBatch(forward, region, checked_targets(targets, inputs))
        self._seed += 1
        self._warn()

    def search(self, batch: AttackedBatch, loss: Loss | None) -> AttackSearch[Any]:
        """The finished search for the highest ``loss``, or for errors. Call it in a `session`."""
        forward, region, targets = batch
        if loss is None:
            if not self.read.probabilities:
                self.read.probabilities = None  # test again: this batch may show what others hid
            goal = classifier_goal(forward, self.read, region.center.clone(), targets)
        else:
            goal = loss_goal(forward, targets, loss)
        search = self._new_search(goal, region)
        search.run()
        self.findings |= search.findings
        if loss is None and self.read.probabilities:
            self.findings.add(Finding.PROBABILITIES)
        if region.rounds_away(forward.dtype):
            self.findings.add(Finding.ROUNDED)
        return search

    def _new_search(self, goal: AttackGoal, region: Region) -> AttackSearch[Any]:
        generator = torch.Generator(region.center.device).manual_seed(self._seed)
        if isinstance(region, BallRegion):
            effort = FULL_EFFORT.unless_given(self._steps, self._restarts)
            return BallSearch(goal, region, effort, generator)
        assert isinstance(region, SetRegion)
        effort = default_effort(region.members).unless_given(self._steps, self._restarts)
        return SetSearch(goal, region, effort, generator)

    def _warn(self) -> None:
        """Warn of each new finding, at the line that called `attack` or `evaluate`."""
        for finding in Finding:
            if finding in self.findings - self._warned:
                self._warned.add(finding)
                warn_caller(finding.value)
