"""The worst case of each example in a batch."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ._ascent import averaged, maximize
from ._checks import check_count, checked_targets
from ._goals import cause_errors, raise_loss
from ._graph import straight_through
from ._hunt import DRAWS, Finding, Hunt
from ._losses import Loss, smooth_lead
from ._model import Forward, Model, SideInputs, borrowed
from ._outputs import Reader, as_labels
from ._region import Clip, Radius, Region

STEPS, RESTARTS = 30, 9  # defaults; one restart for each wrong class of ten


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
        self.read = Reader()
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
            goal = cause_errors(forward, self.read, region.inputs(region.origin()), targets)
        else:
            goal = raise_loss(forward, targets, loss)
        generator = torch.Generator(region.center.device).manual_seed(self._seed)
        hunt = Hunt(goal, region, self._steps, self._restarts, generator)
        worst = hunt.run()
        self.findings |= hunt.findings
        if loss is None and self.read.probabilities:
            self.findings.add(Finding.PROBABILITIES)
        if region.rounds_away(forward.dtype):
            self.findings.add(Finding.ROUNDED)
        return worst

    def costliest(
        self, forward: Forward, region: Region, targets: Tensor, worst: Tensor
    ) -> list[Tensor]:
        """Inputs whose cross-entropy may be above that of ``worst``, which sought errors alone."""
        logits = self.read(forward, worst, targets)[1]
        if logits.shape[1:] == (2, 1):  # the loss rises with the lead of the one wrong class
            return []
        labels = as_labels(targets, logits)

        def lead(inputs: Tensor) -> Tensor:
            values = smooth_lead(self.read(forward, inputs, targets)[1], labels)
            return straight_through(values) if Finding.DEAD in self.findings else values

        objective = averaged(lead, DRAWS) if Finding.RANDOM in self.findings else lead
        starts = region.offset(worst), region.origin()
        return [region.inputs(maximize(objective, region, s, self._steps)) for s in starts]

    def warn(self) -> None:
        """Tell the caller of the public function what is new."""
        for finding in Finding:
            if finding in self.findings - self._told:
                self._told.add(finding)
                warnings.warn(finding.value, stacklevel=3)
